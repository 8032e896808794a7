import type { Leasable } from '../leases/claim';

export interface Standing {
  /** The attempt that is to be made now. Above `maxAttempts`, the job is dead. */
  attempt: number;
  /** Whether a process died or stalled while it held the job. */
  suspected: boolean;
}

/**
 * A claim counts an attempt before its handler starts, which saves a write for each job. That is wrong for a job whose
 * process died first. So a suspected job, and one on its last attempt, record a trial as they start, and of their
 * claims only those count.
 */
export function standingOf({ attempts, claims = 1, trial }: Leasable, maxAttempts: number): Standing {
  // The first release does not clear `claims` when it makes a dead job start again.
  const unsettled = Math.min(claims, attempts) - 1;
  // A trial sets `claims` to 1. Any claim after the first was of a suspected job, and never came to its trial.
  const attempt = attempts - Math.max(0, unsettled - 1);
  const lastNeverStarted = unsettled > 0 && attempt - 1 >= maxAttempts && trial?.attempt !== attempt - 1;
  return { attempt: lastNeverStarted ? attempt - 1 : attempt, suspected: unsettled > 0 };
}

/**
 * Most crashes are no job's fault, and trials hold a queue up. So after one crash a job runs beside the others again, if
 * it has attempts enough left for trials after a second.
 */
export function mayRunWithOthers({ attempts, claims, trial }: Leasable, maxAttempts: number): boolean {
  return claims === 2 && !trial && attempts + 2 <= maxAttempts;
}
