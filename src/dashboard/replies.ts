// What the handler sends to the page. Both import it, so it imports nothing. Times are milliseconds since 1970.

export const JOB_STATES = ['waiting', 'running', 'done', 'dead'] as const;
export const SCHEDULE_STATUSES = ['active', 'paused', 'failed'] as const;

export type JobState = (typeof JOB_STATES)[number];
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

export interface QueueRow extends Record<JobState, number> {
  name: string;
  paused: boolean;
  concurrency: number | null;
  rateLimit: { max: number; perMs: number } | null;
  oldestDueAgeMs: number | null;
  meanRunMs: number | null;
  jobsPerSecond: number;
}

export interface QueuePage {
  countedAt: number;
  totals: Record<JobState, number>;
  rows: QueueRow[];
  /** Pass it as `after` for the next page. */
  next: string | null;
}

export interface JobRow {
  id: string;
  queue: string;
  topic: string;
  state: JobState;
  attempts: number;
  cancelled: boolean;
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
  /** Set if the progress is a number from 0 to 100. */
  percent: number | undefined;
  failures: { attempt: number; at: number; message: string; stack: string | undefined }[];
}

export interface ScheduleCounts extends Record<ScheduleStatus, number> {
  countedAt: number;
}

export interface ScheduleRow {
  key: string;
  topic: string;
  status: ScheduleStatus;
  cron: string | undefined;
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
}

export interface ScheduleDetail extends ScheduleRow {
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

/** The tail sends one of these a line. */
export type TailEvent = TailMessage | { type: 'listening' | 'alive' | 'gap' } | { type: 'skipped'; count: number };

export interface Reads {
  session: Session;
  pulse: Pulse;
  queues: QueuePage;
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
  | `job-${'retry' | 'cancel'}`;

export interface Written {
  /** How many schedules, queues or jobs the action applied to. */
  changed: number;
}
