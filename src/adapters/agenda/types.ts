import type { WorkQueues } from '../../queues/work-queues';
import type { Scheduler } from '../../scheduler/scheduler';

export interface AgendaImportOptions {
  /** Gets the repeating jobs. It need not be started. */
  scheduler: Pick<Scheduler, 'close' | 'pauseAll'>;
  /** Gets the one-off jobs, and a queue for each job name. */
  queues: Pick<WorkQueues, 'close' | 'bindings'>;
  /**
   * Agenda's collection. If you name one that does not exist, the import is refused.
   * @default 'agendaJobs'
   */
  collection?: string;
  /**
   * The time zone of the processes that ran Agenda. It applies to jobs that have no zone of their own.
   * @default the zone of this process
   */
  timezone?: string;
  /**
   * The longest `lockLifetime` among your Agenda jobs. A job with an older lock counts as crashed, and is imported.
   * @default 600_000, as in Agenda
   */
  lockLifetimeMs?: number;
  /**
   * Reports what would happen, and writes nothing.
   * @default false
   */
  dryRun?: boolean;
}

/**
 * - `imported`: this import moved the job, or would in a dry run.
 * - `alreadyImported`: an earlier import moved it.
 * - `finished`: Agenda has no further run planned, so there is nothing to move.
 * - `locked`: Agenda is running it or is about to. It stays with Agenda; repeat the import.
 * - `unsupported`: it cannot be translated, and stays with Agenda.
 */
export type AgendaImportOutcome = 'imported' | 'alreadyImported' | 'finished' | 'locked' | 'unsupported';

/** What became of one of Agenda's jobs. */
export interface AgendaImportLine {
  /** The `_id` of Agenda's document, as text. */
  id: string;
  /** Its name in Agenda, which is its topic and its queue here. */
  name: string;
  outcome: AgendaImportOutcome;
  /** What it is here. Set, like `key` and `nextRunAt`, if it is imported or already imported. */
  as?: 'job' | 'schedule';
  /** The key of that job or schedule. */
  key?: string;
  /** The run that was next when it was moved. */
  nextRunAt?: Date;
  /** Set if it was disabled, and so became a paused schedule. */
  paused?: true;
  /** Why it was not moved, or what to know about one that was. */
  reason?: string;
}

export interface AgendaImportReport {
  dryRun: boolean;
  counts: Record<AgendaImportOutcome, number>;
  /** One line for each of Agenda's documents, in the order of their ids. */
  jobs: AgendaImportLine[];
}
