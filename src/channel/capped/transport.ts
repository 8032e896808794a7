import type { Transport } from '../transport';
import { CappedFollower } from './follower';
import { readRecent } from './scan';

export const cappedTransport: Transport = { follow: (start) => new CappedFollower(start), recent: readRecent };
