import type { ClientSession } from 'mongodb';
import { checkOptions } from '../base/checks';
import { invalid, isOurError, MongodbEventsError } from '../base/errors';
import { HEAP_SHARE, inMib } from '../base/heap';
import { type Bus } from '../bus/bus';
import { observeWrite } from '../bus/observer';
import { firstRun } from '../calendar/timing';
import type { Trace } from '../channel/format';
import { checkFits } from '../channel/writer';
import type { SessionOption } from '../database/sessions';
import { fromStored } from '../payload/encode';
import { estimateMemory } from '../payload/estimate-memory';
import type { BoundTopicCheck } from './bound-topics';
import { checkDefinition, type CheckedDefinition, newDocument } from './definition';
import { type Registry } from './registry';
import { type ScheduleDocument, type ScheduleTable, toSchedule } from './schedule-document';
import { type ScheduleStore, type Topics } from './store';
import { registering, withTrace } from './tracing';
import type { Schedule, ScheduleDefinition } from './types';

/** A `startAt` of up to this age stands for now. */
const JUST_NOW_MS = 10_000;

interface RegistrarOptions {
  store: ScheduleStore;
  registry: Registry;
  hasQueues: boolean;
  boundTopics: BoundTopicCheck;
  warn: (message: string) => void;
}

/** Takes definitions from the caller to the registry: it checks them, and bounds those that wait for the database. */
export class Registrar {
  readonly #registering = new Set<Promise<unknown>>();
  #registeringBytes = 0;

  constructor(
    private readonly bus: Bus,
    private readonly table: ScheduleTable,
    private readonly options: RegistrarOptions,
  ) {}

  async idle(): Promise<void> {
    await Promise.allSettled(this.#registering);
  }

  /** `locate` runs a check of one definition, and may add to its error which one that was. */
  async register(
    definitions: readonly ScheduleDefinition[],
    options: SessionOption,
    locate: Locate,
    within?: Topics,
  ): Promise<Schedule[]> {
    checkOptions('the options', options, ['session']);
    const session = this.bus.sessionOf(options.session);
    let bytes = 0;
    const checked = Array.from(definitions, (definition, index) => {
      const each = locate(index, () => this.check(definition));
      bytes += estimateMemory(each.payload);
      if (this.#registeringBytes + bytes > HEAP_SHARE && this.#registering.size + index > 0) throw tooManyDefinitions();
      return each;
    });
    const { observer } = this.bus;
    const store = (trace?: Trace): Promise<Schedule[]> =>
      this.bus.database.sessions.run(session, () => this.#storeChecked(checked, session, locate, within, trace));
    const stored = observer ? observeWrite(observer, registering(checked), store) : store();
    this.#registering.add(stored);
    this.#registeringBytes += bytes;
    return stored.finally(() => {
      this.#registering.delete(stored);
      this.#registeringBytes -= bytes;
    });
  }

  check(definition: ScheduleDefinition): CheckedDefinition {
    const checked = checkDefinition(definition, this.bus.codec, this.options.warn);
    if (checked.source) this.bus.database.needServer('source');
    if (checked.deliverTo === 'queues' && !this.options.hasQueues) {
      throw invalid("deliverTo is 'queues', but this scheduler has none. Use new Scheduler({ pubsub, queues }).");
    }
    if (definition.deliverTo == null) this.options.boundTopics.check(checked.topic);
    const ageMs = this.bus.database.time.date() - (checked.timing.startAt?.getTime() ?? -Infinity);
    if (ageMs <= JUST_NOW_MS) checked.start = ageMs < 0 ? 'ahead' : 'now';
    return checked;
  }

  async #storeChecked(
    checked: CheckedDefinition[],
    session: ClientSession | undefined,
    locate: Locate,
    within: Topics,
    trace: Trace | undefined,
  ): Promise<Schedule[]> {
    const { channel, database, codec } = this.bus;
    const [open] = await Promise.all([channel.current ?? database.retry(() => channel.open()), this.table.ready()]);
    const ending = new Map<string | undefined, ScheduleDocument | null>();
    for (const { key, timing } of checked) {
      const isOver = timing.endAt && firstRun(timing, database.clock.after(1000)) === Infinity;
      if (key !== undefined && isOver) ending.set(key, await this.options.store.get(key, within));
    }
    const registrations = checked.map((definition, index) =>
      locate(index, () => {
        if (definition.deliverTo !== 'queues') checkFits(open, fromStored(definition.payload));
        const doc = newDocument(definition, database.clock, ending.get(definition.key));
        return {
          doc: trace ? withTrace(doc, trace) : doc,
          mayExist: definition.key !== undefined,
          within,
          startsNow: definition.start === 'now',
        };
      }),
    );
    return (await this.options.registry.register(registrations, session)).map((doc) => toSchedule(doc, codec));
  }
}

export type Locate = <T>(index: number, check: () => T) => T;

/** Adds to an error which of several definitions has caused it. */
export const atIndex: Locate = (index, check) => {
  try {
    return check();
  } catch (error) {
    throw isOurError(error) ? new MongodbEventsError(error.code, `definitions[${index}]: ${error.message}`) : error;
  }
};

function tooManyDefinitions(): MongodbEventsError {
  return new MongodbEventsError(
    'BACKLOG_FULL',
    `The schedules that wait for the database would take more than ${inMib(HEAP_SHARE)}, a quarter of the heap. ` +
      'Register them in smaller groups, and await each.',
  );
}
