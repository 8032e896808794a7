import { EventEmitter } from 'node:events';
import type { ClientSession } from 'mongodb';
import { ignore, settleWithin } from '../base/async';
import { checkForce, checkName, checkNumber, checkOptions, checkSession, describe, optional } from '../base/checks';
import { closed, invalid, isOurError, MongodbEventsError } from '../base/errors';
import { HEAP_SHARE, inMib } from '../base/heap';
import { type Bus, busOf } from '../bus/bus';
import { DetachedReporter } from '../bus/detached-reporter';
import { detach, observeWrite } from '../bus/observer';
import { firstRun } from '../calendar/timing';
import type { Trace } from '../channel/format';
import { checkFits } from '../channel/writer';
import { checkLeaseOptions } from '../leases/options';
import { readPage } from '../leases/page';
import { Table } from '../leases/table';
import { Signals } from '../leases/wake-signals';
import { fromStored } from '../payload/encode';
import { weigh } from '../payload/weigh';
import { PRODUCER, type ScheduledJobs, WorkQueues } from '../queues/work-queues';
import { checkDefinition, type CheckedDefinition, checkPage, checkScheduleFilter, newDocument } from './definition';
import { Delivery } from './delivery';
import { Firing } from './firing';
import { KeyTaken, Registry } from './registry';
import { type ScheduleDocument, SCHEDULES, type ScheduleTable, toSchedule } from './schedule-document';
import { ScheduleStore, type Topics } from './store';
import { registering, withTrace } from './tracing';
import type {
  Schedule,
  ScheduleDefinition,
  ScheduleFilter,
  SchedulePage,
  SchedulerEvents,
  SchedulerOptions,
} from './types';
import { type SchedulerWithinTopics, WITHIN_TOPICS } from './within-topics';

const FLUSH_DEADLINE_MS = 5000;

interface SessionOption {
  /** The schedules exist only if this session's transaction commits. */
  session?: ClientSession;
}

/** Publishes events later or repeatedly, each exactly once, however many processes run it. */
export class Scheduler extends EventEmitter<SchedulerEvents> {
  readonly #bus: Bus;
  readonly #table: ScheduleTable;
  readonly #signals: Signals;
  readonly #store: ScheduleStore;
  readonly #registry: Registry;
  readonly #firing: Firing;
  readonly #warn: (message: string) => void;
  readonly #hasQueues: boolean;
  readonly #registering = new Set<Promise<unknown>>();
  #registeringBytes = 0;
  /** Lets a process that was given no `queues` fire the schedules of one that was. */
  #ownQueues: WorkQueues | undefined;
  #closing: Promise<void> | undefined;

  constructor(options: SchedulerOptions) {
    super();
    checkOptions('the options of Scheduler', options, [
      'pubsub',
      'queues',
      'leaseMs',
      'pollIntervalMs',
      'misfireThresholdMs',
    ]);
    const { pubsub, queues } = options;
    const bus = (this.#bus = busOf(pubsub));
    bus.checkOpen();
    if (queues != null && !producerOf(queues))
      throw invalid('queues is not a WorkQueues. Pass new WorkQueues({ pubsub }).');
    const timers = {
      ...checkLeaseOptions(options),
      misfireThresholdMs: optional(checkNumber, 'misfireThresholdMs', options.misfireThresholdMs, 0) ?? 60_000,
    };

    const reporter = new DetachedReporter(this, () => bus.health);
    const warn = (this.#warn = (message: string): void => reporter.warn(message));
    const table = (this.#table = new Table(bus, SCHEDULES));
    const signals = (this.#signals = Signals.join(bus, warn));
    const producer = (): ScheduledJobs =>
      producerOf(
        queues ?? (this.#ownQueues ??= new WorkQueues({ pubsub }).on('warning', ({ message }) => warn(message))),
      )!;
    this.#hasQueues = queues != null;
    this.#store = new ScheduleStore(table, signals);
    this.#registry = new Registry(table, signals);
    this.#firing = new Firing({ ...timers, table, signals, reporter, delivery: new Delivery(bus, producer) });
    bus.dependents.add(this);
    Object.defineProperty(this, WITHIN_TOPICS, { value: (topics: Topics) => this.#withinTopics(topics) });
    // A transaction cannot write to a collection that was made after it began.
    table.ready().catch(ignore);
  }

  /** Makes this process fire schedules too. Without it, it only manages them. */
  async start(): Promise<void> {
    this.#checkOpen();
    await Promise.all([this.#table.ready(), this.#bus.database.retry(() => this.#bus.channel.open())]);
    detach(this.#bus.health, () => this.#firing.start());
  }

  /** Adds a schedule, or changes the one with this `key`. An unchanged recurring definition changes nothing. */
  async schedule(definition: ScheduleDefinition, options: SessionOption = {}): Promise<Schedule> {
    return (await this.#register([definition], options, (_, check) => check()))[0]!;
  }

  /** Checks all definitions before it stores any. */
  async scheduleMany(definitions: readonly ScheduleDefinition[], options: SessionOption = {}): Promise<Schedule[]> {
    if (!Array.isArray(definitions)) throw invalid(`The definitions are ${describe(definitions)}. Pass an array.`);
    return this.#register(definitions, options, (index, check) => {
      try {
        return check();
      } catch (error) {
        throw isOurError(error) ? new MongodbEventsError(error.code, `definitions[${index}]: ${error.message}`) : error;
      }
    });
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
    const docs = await this.#table.once((schedules) =>
      readPage(schedules.find(query, { sort: { runAt: 1, _id: 1 }, limit }), 'schedules'),
    );
    for (const doc of docs) this.#table.checkVersion(doc);
    return docs.map((doc) => toSchedule(doc, this.#bus.codec));
  }

  async count(filter: ScheduleFilter = {}): Promise<number> {
    this.#checkOpen();
    const query = checkScheduleFilter(filter, this.#bus.codec);
    return this.#table.once((schedules) => schedules.countDocuments(query));
  }

  /** True means that no occurrence starts from now on. False: there is no such schedule, or a one-off has begun. */
  async cancel(key: string): Promise<boolean> {
    return this.#store.cancel(this.#checkKey(key));
  }

  /** Resolves with the number cancelled. */
  async cancelMany(filter: ScheduleFilter): Promise<number> {
    this.#checkOpen();
    const query = checkScheduleFilter(filter, this.#bus.codec);
    if (Object.keys(query).length === 0)
      throw invalid('The filter is empty. To cancel every schedule, call purge({ force: true }).');
    return this.#store.cancelMany(query);
  }

  /** Resolves with whether the schedule is now paused. */
  async pause(key: string): Promise<boolean> {
    return this.#store.pause(this.#checkKey(key));
  }

  /** Makes a paused or failed schedule active. Recurring runs that fell into a pause are skipped. */
  async resume(key: string): Promise<boolean> {
    return this.#resume(key);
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
    await detach(this.#bus.health, () => this.#store.resumeAll());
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
    await Promise.all([this.#firing.close(), settleWithin(Promise.allSettled(this.#registering), FLUSH_DEADLINE_MS)]);
    await Promise.all([this.#signals.leave(this.#warn), this.#ownQueues?.close()]);
    this.#bus.dependents.delete(this);
  }

  #withinTopics(within: Topics): SchedulerWithinTopics {
    return {
      schedule: async (definition) => {
        try {
          return (await this.#register([definition], {}, (_, check) => check(), within))[0]!;
        } catch (error) {
          if (error instanceof KeyTaken) return null;
          throw error;
        }
      },
      cancel: async (key) => this.#store.cancel(this.#checkKey(key), within),
      pause: async (key) => this.#store.pause(this.#checkKey(key), within),
      resume: (key) => this.#resume(key, within),
      trigger: (key) => this.#trigger(key, within),
    };
  }

  async #resume(key: string, within?: Topics): Promise<boolean> {
    return detach(this.#bus.health, () => this.#store.resume(this.#checkKey(key), within));
  }

  async #trigger(key: string, within?: Topics): Promise<boolean> {
    const id = this.#checkKey(key);
    await this.#table.ready();
    const doc = await this.#store.get(id, within);
    return doc !== null && detach(this.#bus.health, () => this.#firing.trigger(doc));
  }

  #checkOpen(): void {
    if (this.#closing) throw closed('Scheduler');
  }

  #checkKey(key: unknown): string {
    this.#checkOpen();
    return checkName('key', key);
  }

  /** `locate` runs a check of one definition, and may add to its error which one that was. */
  async #register(
    definitions: readonly ScheduleDefinition[],
    options: SessionOption,
    locate: Locate,
    within?: Topics,
  ): Promise<Schedule[]> {
    this.#checkOpen();
    checkOptions('the options', options, ['session']);
    const session = optional(checkSession, 'session', options.session);
    let bytes = 0;
    const checked = Array.from(definitions, (definition, index) => {
      const each = locate(index, () => this.#check(definition));
      bytes += weigh(each.payload);
      if (this.#registeringBytes + bytes > HEAP_SHARE && this.#registering.size + index > 0) throw tooManyDefinitions();
      return each;
    });
    const { observer } = this.#bus.health;
    const store = (trace?: Trace): Promise<Schedule[]> => this.#storeChecked(checked, session, locate, within, trace);
    const stored = observer ? observeWrite(observer, registering(checked), store) : store();
    this.#registering.add(stored);
    this.#registeringBytes += bytes;
    return stored.finally(() => {
      this.#registering.delete(stored);
      this.#registeringBytes -= bytes;
    });
  }

  #check(definition: ScheduleDefinition): CheckedDefinition {
    const checked = checkDefinition(definition, this.#bus.codec, this.#warn);
    if (checked.deliverTo === 'queues' && !this.#hasQueues) {
      throw invalid("deliverTo is 'queues', but this scheduler has none. Use new Scheduler({ pubsub, queues }).");
    }
    return checked;
  }

  async #storeChecked(
    checked: CheckedDefinition[],
    session: ClientSession | undefined,
    locate: Locate,
    within: Topics,
    trace: Trace | undefined,
  ): Promise<Schedule[]> {
    const { channel, database, codec } = this.#bus;
    const [open] = await Promise.all([channel.current ?? database.retry(() => channel.open()), this.#table.ready()]);
    const ending = new Map<string | undefined, ScheduleDocument | null>();
    for (const { key, timing } of checked) {
      const isOver = timing.endAt && firstRun(timing, database.clock.after(1000)) === Infinity;
      if (key !== undefined && isOver) ending.set(key, await this.#store.get(key, within));
    }
    const registrations = checked.map((definition, index) =>
      locate(index, () => {
        if (definition.deliverTo !== 'queues') checkFits(open, fromStored(definition.payload));
        const doc = newDocument(definition, database.clock, ending.get(definition.key));
        return { doc: trace ? withTrace(doc, trace) : doc, within };
      }),
    );
    return (await this.#registry.register(registrations, session)).map((doc) => toSchedule(doc, codec));
  }
}

type Locate = <T>(index: number, check: () => T) => T;

function tooManyDefinitions(): MongodbEventsError {
  return new MongodbEventsError(
    'BACKLOG_FULL',
    `The schedules that wait for the database would take more than ${inMib(HEAP_SHARE)}, a quarter of the heap. ` +
      'Register them in smaller groups, and await each.',
  );
}

function producerOf(queues: WorkQueues): ScheduledJobs | undefined {
  return (queues as { [PRODUCER]?: ScheduledJobs })[PRODUCER];
}
