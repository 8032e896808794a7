import type { Document, ObjectId } from 'mongodb';
import { checkChoice, checkFilter, checkForce, checkText, describe, optional } from '../../base/checks';
import { invalid, isOurError, MongodbEventsError } from '../../base/errors';
import { checkInstant, LAST_INSTANT } from '../../calendar/instant';
import type { Server } from '../../database/database';
import { type BsonValue, typeOf } from '../../payload/bson-size';
import { withDates } from '../../payload/map-instances';
import { checkDefinition } from '../../scheduler/definition';
import { Catalog, distinct, type Found, type Search } from './catalog';
import type { Engine } from './engine';
import { type CheckedEvent, checkEvent, checkId, checkObject, definitionOf, hasEnded } from './event';
import type {
  BulkResult,
  DeleteResult,
  NewEvent,
  Order,
  RemoveFilter,
  ScheduledEvent,
  ScheduleResult,
  UpdateResult,
} from './types';

const OBJECT_ID = /^[0-9a-f]{24}$/i;
/** Single commands that are in flight at once. */
const CONCURRENCY = 50;

/** What each method of mongo-scheduler-more does, and the result that its callers read. */
export class Operations {
  readonly #catalog: Catalog;

  constructor(private readonly engine: Engine) {
    this.#catalog = new Catalog(engine.bus);
  }

  async schedule(event: NewEvent): Promise<ScheduleResult> {
    return (await this.#store([this.#check(event)]))[0]!;
  }

  async scheduleBulk(events: readonly NewEvent[]): Promise<BulkResult> {
    if (!Array.isArray(events) || events.length === 0) {
      throw invalid('scheduleBulk got no events. Pass an array of at least one.');
    }
    const checked = events.map((event: NewEvent, index) => {
      try {
        return this.#check(event);
      } catch (error) {
        throw isOurError(error) ? new MongodbEventsError(error.code, `events[${index}]: ${error.message}`) : error;
      }
    });
    const outcomes = (await this.#store(checked)).map(({ lastErrorObject }) => lastErrorObject);
    const upserts = outcomes.flatMap(({ upserted }, index) => (upserted ? [[index, upserted] as const] : []));
    const matched = outcomes.filter(({ updatedExisting }) => updatedExisting).length;
    return {
      ...{ ok: 1, nInserted: 0, nRemoved: 0, nUpserted: upserts.length, nMatched: matched, nModified: matched },
      ...{ upsertedCount: upserts.length, matchedCount: matched, modifiedCount: matched },
      upsertedIds: Object.fromEntries(upserts),
    };
  }

  async list(options: Order & { query?: Document } = {}): Promise<ScheduledEvent[]> {
    checkObject('The argument of list', options);
    return this.#find({ query: withDates('query', optional(checkObject, 'query', options.query)) }, options);
  }

  async findByName(options: Order & { name: string }): Promise<ScheduledEvent[]> {
    return this.#find({ name: checkText('name', options?.name) }, options);
  }

  async findByStorageId(options: Order & { id: unknown; name?: string }): Promise<ScheduledEvent[]> {
    const query = await this.#withId(checkId(options?.id));
    return this.#find({ name: optional(checkText, 'name', options.name), query }, options);
  }

  async remove(filter: RemoveFilter): Promise<DeleteResult> {
    checkFilter(filter, ['name', 'id', 'eventId', 'after']);
    const name = checkText('name', filter.name);
    const query = 'id' in filter ? await this.#withId(checkId(filter.id)) : {};
    if ('after' in filter) query['conditions.after'] = new Date(checkInstant('after', filter.after));
    if ('eventId' in filter) {
      const hex = String(filter.eventId);
      if (!OBJECT_ID.test(hex)) throw invalid(`eventId is ${describe(filter.eventId)}. Pass an event's _id.`);
      query._id = (await this.#server()).ObjectId.createFromHexString(hex);
    }

    const { scheduler, queues } = this.engine;
    const removed: Found[] = [];
    await inGroups(await this.#catalog.scheduled({ name, query }), async (found) => {
      if (await scheduler.cancel(found.key)) removed.push(found);
    });
    await inGroups(await this.#catalog.waiting({ name, query }), async (found) => {
      if (await queues.remove({ id: found.key, state: 'waiting' })) removed.push(found);
    });
    return deleted(distinct(removed).length);
  }

  async purge(options: { force: true }): Promise<DeleteResult> {
    checkForce('purge', options);
    const scheduled = await this.engine.scheduler.purge(options);
    const waiting = await this.#catalog.waiting({ query: { cron: null } });
    await this.engine.queues.remove({ state: 'waiting' });
    return deleted(scheduled + distinct(waiting).length);
  }

  async enable(): Promise<UpdateResult> {
    const { scheduler } = this.engine;
    const [all, disabled] = await Promise.all([scheduler.count(), this.#countDisabled()]);
    await scheduler.resumeAll();
    const paused = await this.#catalog.scheduled({ query: { status: 'disabled' } });
    await inGroups(paused, ({ key }) => scheduler.resume(key));
    return updated(all, disabled);
  }

  async disable(): Promise<UpdateResult> {
    const [all, disabled] = await Promise.all([this.engine.scheduler.count(), this.#countDisabled()]);
    await this.engine.scheduler.pauseAll();
    return updated(all, Math.max(0, all - disabled));
  }

  async #countDisabled(): Promise<number> {
    return this.engine.scheduler.count((await this.#catalog.isDisabled()) ? {} : { status: 'paused' });
  }

  /** Also copies the event, because the caller may change it while we wait for the database. */
  #check(event: NewEvent): CheckedEvent {
    const { codec } = this.engine.bus;
    const checked = checkEvent(event);
    checkDefinition({ ...definitionOf(checked, null as never), payload: null }, codec);
    return { ...checked, content: codec.decode(codec.encode(checked.content, 'event')) as CheckedEvent['content'] };
  }

  async #store(events: CheckedEvent[]): Promise<ScheduleResult[]> {
    const { scheduler, bus } = this.engine;
    const keys = events.map(({ key }) => key);
    const [found, { ObjectId }] = await Promise.all([
      this.#catalog.scheduled({}, keys),
      this.#server(),
      this.engine.bind(events.map(({ content }) => content.name)),
    ]);
    const previous = new Map(found.map(({ key, event }) => [key, event]));
    const idOf = (key: string): ObjectId => previous.get(key)?._id ?? ObjectId.createFromHexString(key);
    const latest = [...new Map(events.map((event) => [event.key, event])).values()];
    const ended = new Set(latest.filter((event) => hasEnded(event, bus.database.clock.now())).map(({ key }) => key));
    const live = latest.filter(({ key }) => !ended.has(key));

    await inGroups([...ended], (key) => scheduler.cancel(key));
    // A schedule starts out active, so a disabled event is first stored with a time that never comes.
    await inGroups(
      live.filter(({ disabled }) => disabled),
      async (event) => {
        const { key, topic, payload, deliverTo } = definitionOf(event, idOf(event.key));
        if (await scheduler.pause(event.key)) return;
        await scheduler.schedule({ key, topic, payload, deliverTo, at: LAST_INSTANT });
        await scheduler.pause(event.key);
      },
    );
    const stored = await scheduler.scheduleMany(live.map((event) => definitionOf(event, idOf(event.key))));
    const enabled = stored.filter(({ status }, index) => status === 'paused' && !live[index]!.disabled);
    await inGroups(enabled, ({ key }) => scheduler.resume(key));

    const known = new Set(previous.keys());
    return keys.map((key) => {
      const value = previous.get(key) ?? null;
      if (known.has(key)) return { lastErrorObject: { n: 1, updatedExisting: true }, value, ok: 1 };
      if (ended.has(key)) return { lastErrorObject: { n: 0, updatedExisting: false }, value, ok: 1 };
      known.add(key);
      return { lastErrorObject: { n: 1, updatedExisting: false, upserted: idOf(key) }, value, ok: 1 };
    });
  }

  async #find(search: Search, { bySchedule, asc }: Order): Promise<ScheduledEvent[]> {
    const direction = Number(checkChoice('asc', String(asc ?? 1), ['1', '-1']));
    const events = await this.#catalog.events(search);
    const timeOf = ({ conditions }: ScheduledEvent): number => conditions.after?.getTime() ?? 0;
    return bySchedule ? events.sort((a, b) => direction * (timeOf(a) - timeOf(b))) : events;
  }

  /** An ObjectId and its text are the same id. */
  async #withId(id: unknown): Promise<Document> {
    const text = typeOf(id as BsonValue) === 'ObjectId' ? (id as ObjectId).toHexString() : id;
    if (typeof text !== 'string' || !OBJECT_ID.test(text)) return { 'storage.id': { $eq: id } };
    return { 'storage.id': { $in: [text, (await this.#server()).ObjectId.createFromHexString(text)] } };
  }

  #server(): Promise<Server> {
    const { database } = this.engine.bus;
    return database.retry(() => database.server());
  }
}

async function inGroups<T>(items: T[], work: (item: T) => Promise<unknown>): Promise<void> {
  for (let start = 0; start < items.length; start += CONCURRENCY) {
    await Promise.all(items.slice(start, start + CONCURRENCY).map(work));
  }
}

function deleted(n: number): DeleteResult {
  return { deletedCount: n, result: { n, ok: 1 } };
}

function updated(n: number, nModified: number): UpdateResult {
  return { matchedCount: n, modifiedCount: nModified, result: { n, nModified, ok: 1 } };
}
