import { settleWithin } from '../base/async';
import { Slots } from '../base/slots';

const FIRST_MS = 2000;
const MAX_MS = 10 * 60_000;

/** For the whole process, since a crash takes all its workers and schedulers with it. */
const turn = new Slots(1);

/**
 * How long work that was held by a process which died has to run before it is no longer suspected. It is short at
 * first, since most crashes have other causes, and grows with each trial that the work has not survived.
 */
export function trialMs(earlierTrials: number): number {
  return Math.min(MAX_MS, FIRST_MS * 8 ** earlierTrials);
}

/** Runs suspected work when no other is on trial, so that a second crash shows whose it is. */
export async function onTrial(ms: number, signal: AbortSignal, work: () => Promise<unknown>): Promise<void> {
  await turn.use(() => settleWithin(work(), ms, signal), signal);
}
