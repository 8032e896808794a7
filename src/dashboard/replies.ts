// What the handler sends to the page. Both import it, so it imports nothing. Times are milliseconds since 1970.

/** Each answer has the database's time in this header. */
export const TIME_HEADER = 'X-Database-Time';
/** Work is overdue after so long, as for `doctor`. */
export const LATE_MS = 60_000;

/** To the library a cancelled job is dead too. Here "dead" is only what has failed. */
export const JOB_TABS = ['waiting', 'running', 'done', 'dead', 'cancelled'] as const;
export const SCHEDULE_STATUSES = ['active', 'paused', 'failed'] as const;

export type JobTab = (typeof JOB_TABS)[number];
export type JobCounts = Record<JobTab, number>;
export type ScheduleStatus = (typeof SCHEDULE_STATUSES)[number];

/** A value as text for people. */
export interface Shown {
  text: string;
  isCut: boolean;
}

export interface Session {
  access: 'read' | 'write';
  hasScheduler: boolean;
  hasQueues: boolean;
}

/** One point of the live charts. A figure is null if its part is missing, or it is not known yet. */
export interface Pulse {
  at: number;
  messagesPerSecond: number | null;
  dueJobs: number | null;
  dueSchedules: number | null;
  /** In the last minute, other than by cancelling. */
  deadJobs: number | null;
  failedSchedules: number | null;
  /** Jobs are counted only so far. */
  maxJobs: number;
}

export interface Problem {
  level: 'warning' | 'fault';
  message: string;
  fix: string;
  about:
    | { kind: 'queue'; queue: string }
    | { kind: 'job'; queue: string; id: string }
    | { kind: 'schedule'; key: string }
    | { kind: 'queues' | 'dead-jobs' | 'schedules' | 'failed-schedules' }
    | undefined;
}

export interface Attention {
  checkedAt: number;
  /** Faults first. */
  problems: Problem[];
}

export interface QueueRow extends JobCounts {
  name: string;
  /** That part of `running` whose lease has run out. */
  stalled: number;
  paused: boolean;
  concurrency: number | null;
  rateLimit: { max: number; perMs: number } | null;
  oldestDueAgeMs: number | null;
  meanRunMs: number | null;
  jobsPerSecond: number;
}

export interface QueuePage {
  countedAt: number;
  totals: JobCounts;
  rows: QueueRow[];
  /** How many queues there are. */
  total: number;
  /** Pass it as `after` for the next page. */
  next: string | null;
}

export interface JobRow {
  id: string;
  queue: string;
  topic: string;
  state: Exclude<JobTab, 'cancelled'>;
  attempts: number;
  cancelled: boolean;
  stalled: boolean;
  /** Why it waits, other than for a worker or for its time, and the ids of the jobs that it waits for. */
  wait: { reason: string; jobs: string[] } | undefined;
  createdAt: number;
  runAt: number;
  finishedAt: number | undefined;
  error: string | undefined;
}

export interface JobPage {
  rows: JobRow[];
  next: string | null;
  /** Set if the search stopped after so many jobs, before the page was full. */
  searched?: number;
  /** The job that has this id, if the other filters leave it out. */
  elsewhere?: JobRow;
}

export interface JobDetail extends JobRow {
  startedAt: number | undefined;
  key: string | undefined;
  tid: string | undefined;
  to: string | undefined;
  parentId: string | undefined;
  group: string | undefined;
  priority: number | undefined;
  payload: Shown;
  result: Shown | undefined;
  progress: Shown | undefined;
  /** From 0 to 1. Set if the progress is a number up to 1, or a percentage. */
  fraction: number | undefined;
  /** The first of them. */
  dependsOn: string[];
  failures: Failure[];
}

export interface Failure {
  attempt: number;
  at: number;
  message: string;
  code: string | undefined;
  stack: string | undefined;
  /** Each is the cause of the one before. */
  causes: string[];
}

export interface ScheduleCounts extends Record<ScheduleStatus, number> {
  countedAt: number;
}

export interface ScheduleRow {
  key: string;
  topic: string;
  status: ScheduleStatus;
  cron: string | undefined;
  /** Unset if no words would be true to its runs. */
  cronWords: string | undefined;
  cronWarnings: string[];
  everyMs: number | undefined;
  timezone: string;
  nextRunAt: number;
  lastRunAt: number | undefined;
  runCount: number;
  error: string | undefined;
}

export interface SchedulePage {
  rows: ScheduleRow[];
  next: string | null;
  isAllPaused: boolean;
  /** The schedule that has this key, if it has another status. */
  elsewhere?: ScheduleRow;
}

export interface ScheduleDetail extends ScheduleRow {
  isAllPaused: boolean;
  deliverTo: string;
  misfire: string;
  overlap: string | undefined;
  group: string | undefined;
  priority: number | undefined;
  limit: number | undefined;
  jitterMs: number | undefined;
  startAt: number | undefined;
  endAt: number | undefined;
  nextRuns: number[];
  payload: Shown;
  source: Shown | undefined;
}

export interface TailMessage {
  type: 'message';
  topic: string;
  at: number;
  sentBy: string | undefined;
  schedule: string | undefined;
  payload: Shown;
}

/** The tail sends one of these a line. `away` and `back` are about the database. */
export type TailEvent =
  TailMessage | { type: 'listening' | 'alive' | 'gap' | 'away' | 'back' } | { type: 'skipped'; count: number };

export interface Reads {
  session: Session;
  pulse: Pulse;
  attention: Attention;
  queues: QueuePage;
  'top-queues': QueuePage;
  jobs: JobPage;
  job: JobDetail;
  recount: object;
  'schedule-counts': ScheduleCounts;
  schedules: SchedulePage;
  schedule: ScheduleDetail;
}

export type WriteName =
  | `schedule-${'pause' | 'resume' | 'trigger' | 'cancel'}`
  | `queue-${'pause' | 'resume' | 'retry'}`
  | `job-${'retry' | 'cancel' | 'run'}`;

export interface Written {
  /** How many schedules, queues or jobs the action applied to. */
  changed: number;
  /** What has come of it, where the number does not say. */
  outcome?: { message: string; isAsMeant: boolean };
}
