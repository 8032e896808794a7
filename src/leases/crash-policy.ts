// Most crashes are not caused by the work that the process held. These rules find the work that does cause them.
import { settleWithin } from '../base/async';
import { Semaphore } from '../base/semaphore';
import type { Leasable } from './claim';

const FIRST_ISOLATION_MS = 2000;
const MAX_ISOLATION_MS = 10 * 60_000;

/** For the whole process, since a crash takes all its workers and schedulers with it. */
const isolation = new Semaphore(1);

/** How long an isolated run has to last before the work is no longer suspected. It grows with each that crashed. */
export function isolationMs(earlierRuns: number): number {
  return Math.min(MAX_ISOLATION_MS, FIRST_ISOLATION_MS * 8 ** earlierRuns);
}

/** Runs suspected work when no other suspected work runs, so that a further crash shows whose it is. */
export async function runIsolated(ms: number, signal: AbortSignal, work: () => Promise<unknown>): Promise<void> {
  await isolation.use(() => settleWithin(work(), ms, signal), signal);
}

export interface StartPlan {
  /** Call the handler; record the start first; also keep other work from starting; or make the job dead. */
  action: 'run' | 'record' | 'isolate' | 'bury';
  /** The attempt that is to be made now. */
  attempt: number;
  /** Whether a process died or stalled while it held the job. */
  isSuspected: boolean;
}

/**
 * A claim counts an attempt before its handler starts, which saves a write for each job. That is wrong for a job whose
 * process died first. So a suspected job, and one on its last attempt, record their start, and of their claims only
 * those count.
 */
export function planStart({ attempts, claims = 1, trial }: Leasable, maxAttempts: number): StartPlan {
  // The first release does not clear `claims` when it makes a dead job start again.
  const crashes = Math.min(claims, attempts) - 1;
  const isSuspected = crashes > 0;
  // A recorded start sets `claims` to 1. Any claim after the first was of a suspected job, which never came to its start.
  let attempt = attempts - Math.max(0, crashes - 1);
  if (isSuspected && attempt > maxAttempts && trial?.attempt !== attempt - 1) attempt--;

  if (attempt > maxAttempts) return { action: 'bury', attempt, isSuspected };
  if (!isSuspected) return { action: attempt < maxAttempts ? 'run' : 'record', attempt, isSuspected };
  // Isolated runs hold a queue up. After one crash a job does without, if it has attempts left for them after a second.
  const mayRunWithOthers = claims === 2 && !trial && attempts + 2 <= maxAttempts;
  return { action: mayRunWithOthers ? 'record' : 'isolate', attempt, isSuspected };
}
