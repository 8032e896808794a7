import type { Transport } from '../transport';
import { CappedFollower } from './follower';
import { readNewest, readRecent } from './scan';

export const cappedTransport: Transport = {
  follow: (start) => new CappedFollower(start),
  recent: readRecent,
  end: readNewest,
};
