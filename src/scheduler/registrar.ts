import { ignore } from '../base/async';
import { detach } from '../base/async-context';
import { describe } from '../base/checks';
import { invalid, isOurError, MongodbEventsError } from '../base/errors';
import { HEAP_SHARE, inMib } from '../base/heap';
import { observeWrite } from '../bus/observer';
import { firstRun } from '../calendar/timing';
import type { Trace } from '../channel/format';
import { checkFits } from '../channel/writer';
import { fromStored } from '../payload/encode';
import { estimateMemory } from '../payload/estimate-memory';
import { contextOf } from '../queues/context';
import { checkDefinition, type CheckedDefinition, newDocument } from './definition';
import { Registry } from './registry';
import { type ScheduleDocument, toSchedule } from './schedule-document';
import type { SchedulerContext } from './scheduler';
import type { ScheduleStore } from './store';
import { registering, withTrace } from './tracing';
import type { Schedule, ScheduleDefinition } from './types';

/** A `startAt` of up to this age stands for now. */
const JUST_NOW_MS = 10_000;
/** An application may have a topic for each user, and a missing `deliverTo` shows in the first few. */
const MAX_CHECKED_TOPICS = 100;

/** Takes definitions from the caller to the registry: it checks them, and bounds those that wait for the database. */
export class Registrar {
  readonly #registry: Registry;
  readonly #registering = new Set<Promise<unknown>>();
  readonly #checkedTopics = new Set<string>();
  #registeringBytes = 0;

  constructor(private readonly context: SchedulerContext) {
    this.#registry = new Registry(context.store);
  }

  async idle(): Promise<void> {
    await Promise.allSettled(this.#registering);
  }

  /** `index` is its place among several, which errors then name. */
  check(definition: ScheduleDefinition, index?: number): CheckedDefinition {
    const { bus, warn, hasQueues } = this.context;
    return atIndex(index, () => {
      const checked = Object.assign(checkDefinition(definition, bus.codec, warn), { index });
      if (checked.source) bus.database.needServer('source');
      if (checked.deliverTo === 'queues' && !hasQueues)
        throw invalid("deliverTo is 'queues', but this scheduler has none. Use new Scheduler({ pubsub, queues }).");
      if (definition.deliverTo == null) this.#warnIfBound(checked.topic);
      const ageMs = bus.database.time.date() - (checked.timing.startAt?.getTime() ?? -Infinity);
      if (ageMs <= JUST_NOW_MS) checked.start = ageMs < 0 ? 'ahead' : 'now';
      return checked;
    });
  }

  /** Each check copies a payload, so they are made one by one, as `register` counts their memory. */
  *checkEach(definitions: readonly ScheduleDefinition[]): Generator<CheckedDefinition> {
    if (!Array.isArray(definitions)) throw invalid(`The definitions are ${describe(definitions)}. Pass an array.`);
    for (const [index, definition] of definitions.entries()) yield this.check(definition as ScheduleDefinition, index);
  }

  /** Checks that the payloads fit the channel, whose size only the database knows. */
  async checkSizes(definitions: CheckedDefinition[]): Promise<void> {
    const { channel, database } = this.context.bus;
    const open = channel.current ?? (await database.retry(() => channel.open()));
    for (const { deliverTo, payload, index } of definitions)
      if (deliverTo !== 'queues') atIndex(index, () => checkFits(open, fromStored(payload)));
  }

  /** `store` may have a session, or be limited to topics. */
  async register(definitions: Iterable<CheckedDefinition>, store: ScheduleStore): Promise<Schedule[]> {
    const { observer, database } = this.context.bus;
    let bytes = 0;
    const checked = Array.from(definitions, (each, index) => {
      bytes += estimateMemory(each.payload);
      if (this.#registeringBytes + bytes <= HEAP_SHARE || this.#registering.size + index === 0) return each;
      throw new MongodbEventsError(
        'BACKLOG_FULL',
        `The schedules that wait for the database would take more than ${inMib(HEAP_SHARE)}, a quarter of the heap. ` +
          'Register them in smaller groups, and await each.',
      );
    });
    const write = (trace?: Trace): Promise<Schedule[]> =>
      database.sessions.run(store.table.session, () => this.#write(checked, store, trace));
    const written = observer ? observeWrite(observer, registering(checked), write) : write();
    this.#registering.add(written);
    this.#registeringBytes += bytes;
    return written.finally(() => {
      this.#registering.delete(written);
      this.#registeringBytes -= bytes;
    });
  }

  async #write(checked: CheckedDefinition[], store: ScheduleStore, trace: Trace | undefined): Promise<Schedule[]> {
    const { database, codec } = this.context.bus;
    await Promise.all([this.checkSizes(checked), store.table.ready()]);
    const ending = new Map<string | undefined, ScheduleDocument | null>();
    for (const { key, timing } of checked) {
      const isOver = timing.endAt && firstRun(timing, database.clock.after(1000)) === Infinity;
      if (key !== undefined && isOver) ending.set(key, await store.get(key));
    }
    const registrations = checked.map((definition) =>
      atIndex(definition.index, () => {
        const { key, start } = definition;
        const doc = newDocument(definition, database.clock, ending.get(key));
        return { doc: trace ? withTrace(doc, trace) : doc, mayExist: key !== undefined, startsNow: start === 'now' };
      }),
    );
    const registry = store === this.context.store ? this.#registry : new Registry(store);
    return (await registry.register(registrations)).map((doc) => toSchedule(doc, codec));
  }

  /** A schedule of a bound topic was probably meant for its queue. Each topic is looked up once, and no call waits for that. */
  #warnIfBound(topic: string): void {
    if (this.#checkedTopics.size === MAX_CHECKED_TOPICS || this.#checkedTopics.has(topic)) return;
    const queues = [...this.context.bus.dependents].map(contextOf).find(Boolean);
    if (!queues) return;
    this.#checkedTopics.add(topic);
    detach(() => queues.bindings.queuesOf([topic])).then((found) => {
      const [queue] = found.get(topic)!;
      if (queue === undefined) return;
      this.context.warn(
        `The topic ${describe(topic)} is bound to the queue ${describe(queue)}, but its schedule publishes to subscribers ` +
          "and makes no job. Add deliverTo: 'queues', or deliverTo: 'subscribers' if that is what you mean.",
      );
    }, ignore);
  }
}

/** Adds to an error which of several definitions has caused it. */
export function atIndex<T>(index: number | undefined, check: () => T): T {
  try {
    return check();
  } catch (error) {
    if (index === undefined || !isOurError(error)) throw error;
    throw new MongodbEventsError(error.code, `definitions[${index}]: ${error.message}`);
  }
}
