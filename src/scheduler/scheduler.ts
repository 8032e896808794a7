import { EventEmitter } from 'node:events';
import { ignore, settleWithin } from '../base/async';
import { detach } from '../base/async-context';
import { checkForce, checkName, checkNumber, checkOptions, describe, optional } from '../base/checks';
import { closed, invalid } from '../base/errors';
import { Reporter } from '../base/reporter';
import { warnOfUnknownOptions } from '../base/unknown-options';
import { type Bus, busOf, type Dependent } from '../bus/bus';
import type { AnyPayload } from '../bus/types';
import { inTransaction, type SessionOption } from '../database/sessions';
import { Notifier } from '../leases/notifier';
import { checkLeaseOptions } from '../leases/options';
import { openTable } from '../leases/table';
import type { AnyTopics } from '../pubsub/types';
import type { AnyJobs, JobMap } from '../queues/job-types';
import { producerOf, type ScheduledJobs, WorkQueues } from '../queues/work-queues';
import { OUTBOX_RELAY } from '../relay/outbox';
import { relayTopic } from '../relay/relay';
import { BoundTopicCheck } from './bound-topics';
import { checkPage, checkScheduleFilter } from './definition';
import { Delivery } from './delivery';
import { atIndex, Registrar } from './registrar';
import { KeyTaken, Registry } from './registry';
import { Runner } from './runner';
import { isAllPaused, type ScheduleDocument, SCHEDULES, toSchedule } from './schedule-document';
import { SCHEDULER_BUS } from './scheduler-bus';
import { ScheduleStore, type Topics as TopicList } from './store';
import { syncSchedules } from './sync';
import { TRIGGER_WITH_REPORT, type TriggerReport } from './trigger-report';
import type {
  DefinitionOf,
  Schedule,
  ScheduleFilter,
  SchedulePage,
  SchedulerEvents,
  SchedulerOptions,
  SyncResult,
} from './types';
import { type SchedulerWithinTopics, WITHIN_TOPICS } from './within-topics';

const FLUSH_DEADLINE_MS = 5000;
const OPTIONS = ['pubsub', 'queues', 'leaseMs', 'pollIntervalMs', 'misfireThresholdMs'];

/** Publishes events later or repeatedly, each exactly once, however many processes run it. */
export class Scheduler<
  Topics extends AnyTopics = AnyPayload,
  Jobs extends JobMap = AnyJobs,
> extends EventEmitter<SchedulerEvents> {
  static {
    warnOfUnknownOptions(
      this.prototype,
      {
        ...{ cancel: [1, 'session'], cancelMany: [1, 'session'], pause: [1, 'session'], resume: [1, 'session'] },
        ...{ get: [1], list: [1], count: [1], trigger: [1], purge: [0, 'force'] },
        ...{ start: [0], pauseAll: [0], resumeAll: [0], isPaused: [0], sync: [2], close: [0] },
      },
      (scheduler, message) => scheduler.#warn(message),
    );
  }

  readonly #bus: Bus;
  readonly #notifier: Notifier;
  readonly #store: ScheduleStore;
  readonly #registrar: Registrar;
  readonly #runner: Runner;
  readonly #warn: (message: string) => void;
  readonly #dependent: Dependent = { stop: () => this.#runner.stop(), close: () => this.close() };
  /** Lets a process that was given no `queues` fire the schedules of one that was. */
  #ownQueues: WorkQueues | undefined;
  #unwatchOutbox: (() => void) | undefined;
  #closing: Promise<void> | undefined;

  constructor(options: SchedulerOptions) {
    super();
    checkOptions('the options of Scheduler', options, OPTIONS);
    const { pubsub, queues } = options;
    const bus = (this.#bus = busOf(pubsub));
    bus.checkOpen();
    if (queues != null && !producerOf(queues))
      throw invalid('queues is not a WorkQueues. Pass new WorkQueues({ pubsub }).');
    const timers = {
      ...checkLeaseOptions(options),
      misfireThresholdMs: optional(checkNumber, 'misfireThresholdMs', options.misfireThresholdMs, 0) ?? 60_000,
    };

    const reporter = new Reporter(this);
    const warn = (this.#warn = (message: string): void => reporter.warn(message));
    const table = openTable<ScheduleDocument>(bus, SCHEDULES);
    const notifier = (this.#notifier = Notifier.join(bus, warn));
    const producer = (): ScheduledJobs =>
      producerOf(
        queues ?? (this.#ownQueues ??= new WorkQueues({ pubsub }).on('warning', ({ message }) => warn(message))),
      )!;
    const store = (this.#store = new ScheduleStore(table, notifier));
    const registry = new Registry(table, notifier);
    const boundTopics = new BoundTopicCheck(() => [...bus.dependents].map(producerOf).find(Boolean), warn);
    this.#registrar = new Registrar(bus, table, { store, registry, boundTopics, hasQueues: queues != null, warn });
    this.#runner = new Runner({ ...timers, store, notifier, reporter, delivery: new Delivery(bus, producer) });
    bus.dependents.add(this.#dependent);
    const trigger = (key: string, report: TriggerReport): Promise<boolean> => this.#trigger(key, undefined, report);
    Object.defineProperty(this, TRIGGER_WITH_REPORT, { value: trigger });
    Object.defineProperty(this, SCHEDULER_BUS, { value: bus });
    Object.defineProperty(this, WITHIN_TOPICS, { value: (topics: TopicList) => this.#withinTopics(topics) });
    // A transaction cannot write to a collection that was made after it began.
    table.ready().catch(ignore);
  }

  /** Makes this process fire schedules too. Without it, it only manages them. */
  async start(): Promise<void> {
    this.#checkOpen();
    await Promise.all([this.#store.table.ready(), this.#bus.database.retry(() => this.#bus.channel.open())]);
    detach(() => {
      this.#runner.start();
      this.#watchOutbox();
    });
  }

  /** Adds a schedule, or changes the one with this `key`. An unchanged recurring definition changes nothing. */
  async schedule(definition: DefinitionOf<Topics, Jobs>, options: SessionOption = {}): Promise<Schedule> {
    return (await this.#register([definition], options, (_, check) => check()))[0]!;
  }

  /** Checks all definitions before it stores any. */
  async scheduleMany(
    definitions: readonly DefinitionOf<Topics, Jobs>[],
    options: SessionOption = {},
  ): Promise<Schedule[]> {
    return this.#register(checkList(definitions), options, atIndex);
  }

  /**
   * Stores these definitions, and cancels every other schedule whose key begins with `keyPrefix`. Unchanged ones keep
   * their state, and one whose `at` or `endAt` has passed is not added. Call it at each start, in any number of processes.
   */
  async sync(keyPrefix: string, definitions: readonly DefinitionOf<Topics, Jobs>[]): Promise<SyncResult> {
    this.#checkOpen();
    const services = { store: this.#store, registrar: this.#registrar, codec: this.#bus.codec, warn: this.#warn };
    return syncSchedules(keyPrefix, checkList(definitions), services);
  }

  /** A schedule that has finished is removed, and gives `null`. */
  async get(key: string): Promise<Schedule | null> {
    const doc = await this.#store.get(this.#checkKey(key));
    return doc && toSchedule(doc, this.#bus.codec);
  }

  /** One page of schedules, soonest first. */
  async list(filter: ScheduleFilter & SchedulePage = {}): Promise<Schedule[]> {
    this.#checkOpen();
    const { query, limit } = checkPage(filter, this.#bus.codec);
    return (await this.#store.list(query, limit)).map((doc) => toSchedule(doc, this.#bus.codec));
  }

  async count(filter: ScheduleFilter = {}): Promise<number> {
    this.#checkOpen();
    return this.#store.count(checkScheduleFilter(filter, this.#bus.codec));
  }

  /** True means that no occurrence starts from now on. False: there is no such schedule, or a one-off has begun. */
  async cancel(key: string, options?: SessionOption): Promise<boolean> {
    return this.#change('cancel', key, options);
  }

  /** Resolves with the number cancelled. */
  async cancelMany(filter: ScheduleFilter, options?: SessionOption): Promise<number> {
    this.#checkOpen();
    const query = checkScheduleFilter(filter, this.#bus.codec);
    if (Object.keys(query).length === 0)
      throw invalid('The filter is empty. To cancel every schedule, call purge({ force: true }).');
    return this.#inSession(options, (store) => store.cancelMany(query));
  }

  /** Resolves with whether the schedule is now paused. */
  async pause(key: string, options?: SessionOption): Promise<boolean> {
    return this.#change('pause', key, options);
  }

  /** Makes a paused or failed schedule active. Recurring runs that fell into a pause are skipped. */
  async resume(key: string, options?: SessionOption): Promise<boolean> {
    return this.#change('resume', key, options);
  }

  /** Publishes now, even while paused. A recurring schedule keeps its next run; a one-off is finished by it. */
  async trigger(key: string): Promise<boolean> {
    return this.#trigger(key);
  }

  /** Stops every process from firing, until `resumeAll`. It also holds for schedules that are added later. */
  async pauseAll(): Promise<void> {
    this.#checkOpen();
    await this.#store.pauseAll();
  }

  /** Ends `pauseAll`. Schedules that were paused one by one stay paused. */
  async resumeAll(): Promise<void> {
    this.#checkOpen();
    await detach(() => this.#store.resumeAll());
  }

  /** Whether `pauseAll` holds. */
  async isPaused(): Promise<boolean> {
    this.#checkOpen();
    return isAllPaused(await this.#store.readPause());
  }

  /** Deletes every schedule, and resolves with their number. */
  async purge(options: { force: true }): Promise<number> {
    this.#checkOpen();
    checkForce('purge', options);
    return this.#store.purge();
  }

  /** Stops firing, after finishing what this process has claimed. The schedules stay stored. It never rejects. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    this.#unwatchOutbox?.();
    await Promise.all([this.#runner.close(), settleWithin(this.#registrar.idle(), FLUSH_DEADLINE_MS)]);
    await Promise.all([this.#notifier.leave(this.#warn), this.#ownQueues?.close()]);
    this.#bus.dependents.delete(this.#dependent);
  }

  #withinTopics(within: TopicList): SchedulerWithinTopics {
    return {
      schedule: async (definition) => {
        try {
          return (await this.#register([definition], {}, (_, check) => check(), within))[0]!;
        } catch (error) {
          if (error instanceof KeyTaken) return null;
          throw error;
        }
      },
      cancel: (key) => this.#change('cancel', key, {}, within),
      pause: (key) => this.#change('pause', key, {}, within),
      resume: (key) => this.#change('resume', key, {}, within),
      trigger: (key) => this.#trigger(key, within),
    };
  }

  async #change(
    method: 'cancel' | 'pause' | 'resume',
    key: string,
    options: SessionOption | undefined,
    within?: TopicList,
  ): Promise<boolean> {
    const checked = this.#checkKey(key);
    return this.#inSession(options, (store) => store[method](checked, within));
  }

  #inSession<T>(options: SessionOption | undefined, change: (store: ScheduleStore) => Promise<T>): Promise<T> {
    const session = inTransaction(this.#bus.sessionOf(options?.session));
    return detach(() => this.#bus.database.sessions.run(session, () => change(this.#store.within(session))));
  }

  /** A process may die right after it has committed a message. Schedulers stay up, so they help to empty the outbox. */
  #watchOutbox(): void {
    const { database, outbox } = this.#bus;
    if (this.#closing || this.#unwatchOutbox || database.reached?.kind === 'standalone') return;
    const join = (): void => void detach(() => outbox?.joinIfUsed());
    this.#unwatchOutbox = this.#notifier.listen(relayTopic(OUTBOX_RELAY), join);
    join();
  }

  async #trigger(key: string, within?: TopicList, report?: TriggerReport): Promise<boolean> {
    const doc = await this.#store.getSound(this.#checkKey(key), within);
    return doc !== null && detach(() => this.#runner.trigger(doc, report));
  }

  #checkOpen(): void {
    if (this.#closing) throw closed('Scheduler');
  }

  #checkKey(key: unknown): string {
    this.#checkOpen();
    return checkName('key', key);
  }

  async #register(...request: Parameters<Registrar['register']>): Promise<Schedule[]> {
    this.#checkOpen();
    return this.#registrar.register(...request);
  }
}

function checkList<Definition>(definitions: readonly Definition[]): readonly Definition[] {
  if (!Array.isArray(definitions)) throw invalid(`The definitions are ${describe(definitions)}. Pass an array.`);
  return definitions as Definition[];
}
