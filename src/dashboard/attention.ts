import { checkFeeds, checkJobs, checkOutbox, checkSchedules } from '../operations/checks';
import type { WorkCheck } from '../operations/checks/verdict';
import { readStorage } from '../operations/storage';
import { type Attention, LATE_MS, type Problem } from './replies';
import type { SharedReads } from './shared-reads';
import type { DashboardParts } from './types';

const MAX_READ = 1000;
/** About so many searches of up to `MAX_READ` keys find that all is well, and each problem adds one. */
const BASE_READS = 4;
/** Where an index is missing, the checks cost more than their keys. */
const REST_FACTOR = 10;

/** What needs attention, by the checks that `doctor` runs on stored work. Their cost does not grow with what is stored. */
export function readAttention({ pubsub, scheduler, queues }: DashboardParts, reads: SharedReads): Promise<Attention> {
  const checks: WorkCheck[] = [
    ...(queues ? [checkJobs] : []),
    ...(scheduler ? [checkSchedules] : []),
    checkOutbox,
    checkFeeds,
  ];
  const load = (): Promise<Attention> =>
    readStorage(pubsub, async (storage, now) => {
      const verdicts = await Promise.all(
        checks.map((check) => check({ storage, now, lateMs: LATE_MS, maxRead: MAX_READ })),
      );
      const problems = verdicts
        .flat()
        .flatMap(({ level, message, fix = '', about }): Problem[] =>
          level === 'fault' || level === 'warning' ? [{ level, message, fix, about }] : [],
        );
      return {
        checkedAt: now,
        problems: problems.sort((a, b) => Number(b.level === 'fault') - Number(a.level === 'fault')),
      };
    });
  const keysOf = ({ problems }: Attention): number => (BASE_READS + problems.length) * MAX_READ;
  return reads.get('attention', load, { keysOf, restFactor: REST_FACTOR });
}
