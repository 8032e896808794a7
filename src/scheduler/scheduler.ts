import { EventEmitter } from 'node:events';
import { ignore, settleWithin } from '../base/async';
import { detach } from '../base/async-context';
import { checkForce, checkName, checkNumber, checkOptions, optional } from '../base/checks';
import { closed, invalid } from '../base/errors';
import { Reporter } from '../base/reporter';
import { warnOfUnknownOptions } from '../base/unknown-options';
import { type Bus, busOf, type Dependent } from '../bus/bus';
import type { AnyPayload } from '../bus/types';
import { inTransaction, type SessionOption } from '../database/sessions';
import { Notifier } from '../leases/notifier';
import { checkLeaseOptions, type LeaseTimes } from '../leases/options';
import type { AnyTopics } from '../pubsub/types';
import { contextOf, type QueueContext } from '../queues/context';
import type { AnyJobs, JobMap } from '../queues/job-types';
import { WorkQueues } from '../queues/work-queues';
import { OUTBOX_RELAY } from '../relay/outbox';
import { relayTopic } from '../relay/relay';
import { openTable } from '../tables/table';
import { checkPage, checkScheduleFilter } from './filters';
import { INTERNALS, type KeyAction, type SchedulerInternals, type TriggerReport } from './internals';
import { Registrar } from './registrar';
import { KeyTaken } from './registry';
import { Runner } from './runner';
import { isAllPaused, SCHEDULES, toSchedule } from './schedule-document';
import { ScheduleStore } from './store';
import { syncSchedules } from './sync';
import type {
  DefinitionOf,
  Schedule,
  ScheduleFilter,
  SchedulePage,
  SchedulerEvents,
  SchedulerOptions,
  SyncResult,
} from './types';

const FLUSH_DEADLINE_MS = 5000;
const OPTIONS = ['pubsub', 'queues', 'leaseMs', 'pollIntervalMs', 'misfireThresholdMs'];

/** What the parts of one scheduler share. */
export interface SchedulerContext {
  bus: Bus;
  store: ScheduleStore;
  notifier: Notifier;
  reporter: Reporter;
  options: LeaseTimes & { misfireThresholdMs: number };
  /** Whether it was given `queues`. If not, `queues()` makes its own, to fire the schedules of a process that was. */
  hasQueues: boolean;
  queues(): QueueContext;
  warn: (message: string) => void;
}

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
      (scheduler, message) => scheduler.#context.warn(message),
    );
  }

  readonly #context: SchedulerContext;
  readonly #registrar: Registrar;
  readonly #runner: Runner;
  readonly #dependent: Dependent = { stop: () => this.#runner.stop(), close: () => this.close() };
  #ownQueues: WorkQueues | undefined;
  #unwatchOutbox: (() => void) | undefined;
  #closing: Promise<void> | undefined;

  constructor(given: SchedulerOptions) {
    super();
    checkOptions('the options of Scheduler', given, OPTIONS);
    const { pubsub, queues } = given;
    const bus = busOf(pubsub);
    bus.checkOpen();
    if (queues != null && !contextOf(queues))
      throw invalid('queues is not a WorkQueues. Pass new WorkQueues({ pubsub }).');
    const misfireThresholdMs = optional(checkNumber, 'misfireThresholdMs', given.misfireThresholdMs, 0) ?? 60_000;
    const options = { ...checkLeaseOptions(given), misfireThresholdMs };

    const reporter = new Reporter(this);
    const warn = (message: string): void => reporter.warn(message);
    const notifier = Notifier.join(bus, warn);
    const store = new ScheduleStore(openTable(bus, SCHEDULES), notifier);
    const ownQueues = (): WorkQueues => new WorkQueues({ pubsub }).on('warning', ({ message }) => warn(message));
    this.#context = {
      ...{ bus, store, notifier, reporter, options, warn, hasQueues: queues != null },
      queues: () => contextOf(queues ?? (this.#ownQueues ??= ownQueues()))!,
    };
    this.#registrar = new Registrar(this.#context);
    this.#runner = new Runner(this.#context);
    Object.defineProperty(this, INTERNALS, { value: this.#internals() });
    bus.dependents.add(this.#dependent);
    // A transaction cannot write to a collection that was made after it began.
    store.table.ready().catch(ignore);
  }

  /** Makes this process fire schedules too. Without it, it only manages them. */
  async start(): Promise<void> {
    const { store, bus } = this.#open();
    await Promise.all([store.table.ready(), bus.database.retry(() => bus.channel.open())]);
    detach(() => {
      this.#runner.start();
      this.#watchOutbox();
    });
  }

  /** Adds a schedule, or changes the one with this `key`. An unchanged recurring definition changes nothing. */
  async schedule(definition: DefinitionOf<Topics, Jobs>, options: SessionOption = {}): Promise<Schedule> {
    const store = this.#storeFor(options);
    return (await this.#registrar.register([this.#registrar.check(definition)], store))[0]!;
  }

  /** Checks all definitions before it stores any. */
  async scheduleMany(
    definitions: readonly DefinitionOf<Topics, Jobs>[],
    options: SessionOption = {},
  ): Promise<Schedule[]> {
    return this.#registrar.register(this.#registrar.checkEach(definitions), this.#storeFor(options));
  }

  /**
   * Stores these definitions, and cancels every other schedule whose key begins with `keyPrefix`. Unchanged ones keep
   * their state, and one whose `at` or `endAt` has passed is not added. Call it at each start, in any number of processes.
   */
  async sync(keyPrefix: string, definitions: readonly DefinitionOf<Topics, Jobs>[]): Promise<SyncResult> {
    return syncSchedules(this.#open(), this.#registrar, keyPrefix, definitions);
  }

  /** A schedule that has finished is removed, and gives `null`. */
  async get(key: string): Promise<Schedule | null> {
    const { store, bus } = this.#open();
    const doc = await store.get(checkName('key', key));
    return doc && toSchedule(doc, bus.codec);
  }

  /** One page of schedules, soonest first. */
  async list(filter: ScheduleFilter & SchedulePage = {}): Promise<Schedule[]> {
    const { store, bus } = this.#open();
    const { query, limit } = checkPage(filter, bus.codec);
    return (await store.list(query, limit)).map((doc) => toSchedule(doc, bus.codec));
  }

  async count(filter: ScheduleFilter = {}): Promise<number> {
    const { store, bus } = this.#open();
    return store.count(checkScheduleFilter(filter, bus.codec));
  }

  // The overloads with one argument let these four be passed to `map` and the like, which add an index.

  /** True means that no occurrence starts from now on. False: there is no such schedule, or a one-off has begun. */
  cancel(key: string, options?: SessionOption): Promise<boolean>;
  cancel(key: string): Promise<boolean>;
  async cancel(key: string, options?: SessionOption): Promise<boolean> {
    return this.#change('cancel', key, options);
  }

  /** Resolves with the number cancelled. */
  cancelMany(filter: ScheduleFilter, options?: SessionOption): Promise<number>;
  cancelMany(filter: ScheduleFilter): Promise<number>;
  async cancelMany(filter: ScheduleFilter, options?: SessionOption): Promise<number> {
    const query = checkScheduleFilter(filter, this.#open().bus.codec);
    if (Object.keys(query).length === 0)
      throw invalid('The filter is empty. To cancel every schedule, call purge({ force: true }).');
    return this.#inSession(options, (store) => store.cancelMany(query));
  }

  /** Resolves with whether the schedule is now paused. */
  pause(key: string, options?: SessionOption): Promise<boolean>;
  pause(key: string): Promise<boolean>;
  async pause(key: string, options?: SessionOption): Promise<boolean> {
    return this.#change('pause', key, options);
  }

  /** Makes a paused or failed schedule active. Recurring runs that fell into a pause are skipped. */
  resume(key: string, options?: SessionOption): Promise<boolean>;
  resume(key: string): Promise<boolean>;
  async resume(key: string, options?: SessionOption): Promise<boolean> {
    return this.#change('resume', key, options);
  }

  /** Publishes now, even while paused. A recurring schedule keeps its next run; a one-off is finished by it. */
  async trigger(key: string): Promise<boolean> {
    return this.#trigger(key);
  }

  /** Stops every process from firing, until `resumeAll`. It also holds for schedules that are added later. */
  async pauseAll(): Promise<void> {
    await this.#open().store.pauseAll();
  }

  /** Ends `pauseAll`. Schedules that were paused one by one stay paused. */
  async resumeAll(): Promise<void> {
    await detach(() => this.#open().store.resumeAll());
  }

  /** Whether `pauseAll` holds. */
  async isPaused(): Promise<boolean> {
    return isAllPaused(await this.#open().store.readPause());
  }

  /** Deletes every schedule, and resolves with their number. */
  async purge(options: { force: true }): Promise<number> {
    const { store } = this.#open();
    checkForce('purge', options);
    return store.purge();
  }

  /** Stops firing, after finishing what this process has claimed. The schedules stay stored. It never rejects. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    const { notifier, warn, bus } = this.#context;
    this.#unwatchOutbox?.();
    await Promise.all([this.#runner.close(), settleWithin(this.#registrar.idle(), FLUSH_DEADLINE_MS)]);
    await Promise.all([notifier.leave(warn), this.#ownQueues?.close()]);
    bus.dependents.delete(this.#dependent);
  }

  #internals(): SchedulerInternals {
    return {
      bus: this.#context.bus,
      triggerWithReport: async (key) => {
        const report = { sent: 0, skippedQueues: [] };
        return (await this.#trigger(key, undefined, report)) ? report : null;
      },
      change: async (action, key, topics) =>
        action === 'trigger' ? this.#trigger(key, topics) : this.#change(action, key, {}, topics),
      schedule: async (definition, topics) => {
        const store = this.#storeFor({}, topics);
        return this.#registrar.register([this.#registrar.check(definition)], store).then(
          ([stored]) => stored!,
          (error: Error) => (error instanceof KeyTaken ? null : Promise.reject(error)),
        );
      },
    };
  }

  #storeFor(options: SessionOption, topics?: readonly string[]): ScheduleStore {
    const { store, bus } = this.#open();
    checkOptions('the options', options, ['session']);
    return store.within(bus.sessionOf(options.session), topics);
  }

  #change(
    action: Exclude<KeyAction, 'trigger'>,
    key: string,
    options?: SessionOption,
    topics?: readonly string[],
  ): Promise<boolean> {
    return this.#inSession(options, (store) => store[action](checkName('key', key)), topics);
  }

  #inSession<T>(
    options: SessionOption | undefined,
    change: (store: ScheduleStore) => Promise<T>,
    topics?: readonly string[],
  ): Promise<T> {
    const { store, bus } = this.#open();
    const session = inTransaction(bus.sessionOf(options?.session));
    return detach(() => bus.database.sessions.run(session, () => change(store.within(session, topics))));
  }

  async #trigger(key: string, topics?: readonly string[], report?: TriggerReport): Promise<boolean> {
    const doc = await this.#open().store.within(undefined, topics).getSound(checkName('key', key));
    return doc !== null && detach(() => this.#runner.trigger(doc, report));
  }

  /** A process may die right after it has committed a message. Schedulers stay up, so they help to empty the outbox. */
  #watchOutbox(): void {
    const { database, outbox } = this.#context.bus;
    if (this.#closing || this.#unwatchOutbox || database.reached?.kind === 'standalone') return;
    const join = (): void => void detach(() => outbox?.joinIfUsed());
    this.#unwatchOutbox = this.#context.notifier.listen(relayTopic(OUTBOX_RELAY), join);
    join();
  }

  #open(): SchedulerContext {
    if (this.#closing) throw closed('Scheduler');
    return this.#context;
  }
}
