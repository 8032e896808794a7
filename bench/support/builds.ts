import { unpackRelease } from '../../scripts/release';
import * as ours from './ours';

export type { WorkQueues } from './ours';

/** This build, or that of the last release. */
export async function load(isRelease: boolean): Promise<typeof ours> {
  return isRelease ? ((await import(`${unpackRelease('last')}/index.mjs`)) as typeof ours) : ours;
}
