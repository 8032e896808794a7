import { unique } from '../base/collections';
import type { Reporter } from '../base/reporter';
import type { Time } from '../base/time';
import type { Bus } from '../bus/bus';
import { Notifier } from '../leases/notifier';
import type { LeaseTimes } from '../leases/options';
import { idsOf, openTable } from '../tables/table';
import { Bindings } from './bindings';
import { Dependencies } from './dependencies';
import { Groups } from './groups';
import { JOBS } from './indexes';
import { dueTopic, type Fields, type JobDocument, PROGRESS_TOPIC } from './job-document';
import { Producer } from './producer';
import { SettingsStore } from './settings';
import { JobStore } from './store';
import { Watcher } from './watcher';

/** Under this key a `WorkQueues` shows its context to the scheduler and to feeds, in either build of the library. */
export const CONTEXT = Symbol.for('graphql-mongodb-events.queue-context');

export function contextOf(queues: object): QueueContext | undefined {
  return (queues as { [CONTEXT]?: QueueContext })[CONTEXT];
}

/** The parts of one `WorkQueues`, which its workers share. */
export class QueueContext {
  /** While it is closing, running handlers may still publish and wait. */
  state: 'open' | 'closing' | 'closed' = 'open';
  readonly time: Time;
  readonly store: JobStore;
  readonly notifier: Notifier;
  readonly bindings: Bindings;
  readonly settings: SettingsStore;
  readonly groups = new Groups(this);
  readonly dependencies: Dependencies;
  readonly producer: Producer;
  readonly watcher = new Watcher(this);

  constructor(
    readonly bus: Bus,
    readonly reporter: Reporter,
    readonly options: LeaseTimes & { retentionMs: number },
  ) {
    this.time = bus.database.time;
    this.store = new JobStore(openTable<JobDocument>(bus, JOBS, this.warn));
    this.notifier = Notifier.join(bus, this.warn);
    this.bindings = new Bindings(bus, this.warn);
    this.settings = new SettingsStore(this.store.table.meta(), this.notifier);
    this.dependencies = new Dependencies(this);
    this.producer = new Producer(this);
  }

  readonly warn = (message: string): void => this.reporter.warn(message);

  /** For a failure that no caller waits for. While closing, a database that is away is not reported. */
  readonly report = (error: unknown): void => void (this.state === 'open' && this.reporter.error(error));

  /** Says that the queue may have a job that is due at `time`, or at once. */
  wakeWorkers(queue: string, time = 0): void {
    this.notifier.sendDue(dueTopic(queue), time);
  }

  /** After a change to stored jobs, this notifies their watchers and workers, and moves their groups and dependents on. */
  async announce(jobs: Fields<'queue' | 'group' | 'linked'>[]): Promise<void> {
    this.notifier.send(PROGRESS_TOPIC, idsOf(jobs));
    for (const queue of unique(jobs.map(({ queue }) => queue))) this.wakeWorkers(queue);
    await Promise.all([
      ...jobs.flatMap(({ queue, group }) => (group === undefined ? [] : this.groups.advance({ queue, group }))),
      ...jobs.flatMap(({ _id, linked }) => (linked ? this.dependencies.jobChanged(_id) : [])),
    ]);
  }
}
