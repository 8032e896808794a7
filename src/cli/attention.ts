import { checkFeeds, checkJobs, checkOutbox, checkSchedules } from '../operations/checks';
import type { Verdict } from '../operations/checks/verdict';
import type { Target } from './target';

const LATE_MS = 60_000;
const MAX_READ = 1000;

export type Problem = Pick<Verdict, 'level' | 'message' | 'fix'>;

/** What `doctor` finds wrong with the stored work, faults first. */
export async function findProblems(target: Target): Promise<Problem[]> {
  const inspection = { storage: target, now: (await target.now()).getTime(), lateMs: LATE_MS, maxRead: MAX_READ };
  const checks = [checkJobs, checkSchedules, checkOutbox, checkFeeds];
  const verdicts = (await Promise.all(checks.map((check) => check(inspection)))).flat();
  return ['fault', 'warning']
    .flatMap((wanted) => verdicts.filter(({ level }) => level === wanted))
    .map(({ level, message, fix, commandFix }) => ({ level, message, fix: commandFix ?? fix }));
}

export function problemLines(problems: Problem[]): string[] {
  if (problems.length === 0) return ['Nothing needs attention.'];
  return ['Needs attention:', ...problems.map(({ message, fix = '' }) => `  ${message} ${fix}`)];
}
