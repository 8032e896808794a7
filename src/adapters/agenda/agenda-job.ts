// A document of Agenda 5 or 6. Version 5 leaves out a field that is not set, and version 6 stores null.

export interface AgendaJob {
  _id: unknown;
  name: string;
  data?: unknown;
  /** 'single' for the one job of its name that `agenda.every` keeps. */
  type?: string;
  priority?: number | null;
  disabled?: boolean | null;
  nextRunAt?: Date | null;
  lastRunAt?: Date | null;
  lastFinishedAt?: Date | null;
  lockedAt?: Date | null;
  failedAt?: Date | null;
  failReason?: unknown;
  repeatInterval?: unknown;
  repeatTimezone?: string | null;
  repeatAt?: unknown;
  startDate?: Date | string | number | null;
  endDate?: Date | string | number | null;
  skipDays?: unknown;
  /** Ours. Agenda does not know the field, and leaves it alone. */
  imported?: Handover;
}

/**
 * How far the move of a job has got. Each step can be repeated after a crash.
 * - `taken`: Agenda no longer runs it. A copy may be stored here, but is on hold and cannot run.
 * - `stored`: the copy that counts is named in `copies`, and may be released.
 * - `done`: the copy is released. It is never stored again, even after it has run and was removed.
 */
export interface Handover {
  step: 'taken' | 'stored' | 'done';
  /** How often the job has been taken. Agenda's `unique` and `every` can plan a new run in a document that was moved. */
  round: number;
  as: 'job' | 'schedule';
  key: string;
  /** These two are as Agenda had them. */
  nextRunAt: Date;
  disabled: boolean;
  /** The ids of the jobs, or the `series` of the schedule. Until `stored`, those of the round before. */
  copies: string[];
}

export function repeats(job: AgendaJob): boolean {
  return Boolean(job.repeatInterval || job.repeatAt);
}

/** The run that Agenda still owes, if any. Ask only about a job whose lock is absent or has expired. */
export function pendingRun({ nextRunAt, lockedAt, lastRunAt, lastFinishedAt }: AgendaJob): Date | undefined {
  if (nextRunAt != null) return nextRunAt;
  // Agenda clears `nextRunAt` as a one-off starts. After a crash only the lock is left, and Agenda would run it again.
  const hasCrashed = lockedAt != null && !(lastFinishedAt && lastFinishedAt >= lockedAt);
  return hasCrashed ? (lastRunAt ?? lockedAt) : undefined;
}

/** Whether Agenda has planned a new run in a document that was moved. */
export function isPlannedAgain(job: AgendaJob): boolean {
  // Each `every` of version 5 writes the time of a run that the schedule makes anyway, and leaves the job disabled.
  if (repeats(job) && job.disabled === true && job.imported?.as === 'schedule') return false;
  return job.nextRunAt != null || job.lockedAt != null;
}

/** Whether the user has disabled it, as opposed to an earlier import. */
export function isDisabled({ disabled, imported }: AgendaJob): boolean {
  return disabled === true && (imported?.disabled ?? true);
}

/** What there is to say about a job that has no pending run. */
export function describeEnd({ lastRunAt, lastFinishedAt, failedAt, failReason }: AgendaJob): string | undefined {
  if (lastRunAt && !(lastFinishedAt && lastFinishedAt >= lastRunAt)) {
    return 'Agenda was stopped during its last run, and would not run it again. Check whether that run ended.';
  }
  if (!failedAt || (lastRunAt && failedAt < lastRunAt)) return undefined;
  return `It failed, and Agenda has planned no retry: ${String(failReason).slice(0, 200)}`;
}
