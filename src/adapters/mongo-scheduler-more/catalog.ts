import type { Document } from 'mongodb';
import type { Bus } from '../../bus/bus';
import type { Database } from '../../database/database';
import { idText } from '../../database/id-text';
import { openTable, type Table } from '../../tables/table';
import type { Codec } from '../../payload/codec';
import { forDriver } from '../../payload/foreign-bson';
import { JOBS } from '../../queues/indexes';
import type { JobDocument } from '../../queues/job-document';
import {
  isAllPaused,
  type ScheduleDocument,
  SCHEDULES,
  type SchedulesMeta,
  type ScheduleTable,
} from '../../scheduler/schedule-document';
import { eventIn, type JobPayload, listedEvent } from './event';
import type { ScheduledEvent } from './types';

const PAGE = { what: 'events', fix: 'Narrow the search by name or by query' };

export interface Found {
  /** The key of a schedule, or the id of a job. */
  key: string;
  event: ScheduledEvent;
}

export interface Search {
  name?: string | undefined;
  /** A MongoDB filter on events in the shape of mongo-scheduler-more. */
  query?: Document;
}

/** Shows schedules, and jobs that wait for a listener, as mongo-scheduler-more stored its events. */
export class Catalog {
  readonly #schedules: ScheduleTable;
  readonly #jobs: Table<JobDocument>;
  readonly #codec: Codec;
  readonly #database: Database;

  constructor(bus: Bus) {
    this.#schedules = openTable(bus, SCHEDULES);
    this.#jobs = openTable(bus, JOBS);
    this.#codec = bus.codec;
    this.#database = bus.database;
  }

  async isDisabled(): Promise<boolean> {
    return isAllPaused(await this.#schedules.meta<SchedulesMeta>().findOne({ _id: SCHEDULES.suffix }));
  }

  async events(search: Search): Promise<ScheduledEvent[]> {
    // An event moves from a schedule to a job. Reading in that order means that one which moves meanwhile is still found.
    const scheduled = await this.scheduled(search);
    const waiting = await this.waiting({ ...search, query: { $and: [{ cron: null }, search.query ?? {}] } });
    return distinct([...scheduled, ...waiting]);
  }

  async scheduled(search: Search, keys?: string[]): Promise<Found[]> {
    const active = (await this.isDisabled()) ? 'disabled' : 'ready';
    const branches = [
      { case: { $eq: ['$status', 'active'] }, then: active },
      { case: { $eq: ['$status', 'paused'] }, then: 'disabled' },
    ];
    const status = { $switch: { branches, default: 'failed' } };
    const stages = pipeline(
      await this.#forDriver(search),
      keys ? { _id: { $in: keys } } : {},
      '$payload.message',
      status,
    );
    return this.#decode(await this.#schedules.scan<Row>(stages, PAGE));
  }

  async waiting(search: Search): Promise<Found[]> {
    const event = { $ifNull: ['$payload.message.payload', '$payload.message'] };
    const stages = pipeline(await this.#forDriver(search), { state: 'waiting' }, event, 'ready');
    return this.#decode(await this.#jobs.scan<Row>(stages, PAGE));
  }

  async #forDriver(search: Search): Promise<Search> {
    return forDriver(search, await this.#database.retry(() => this.#database.server()));
  }

  #decode(rows: Row[]): Found[] {
    return rows.map(({ status, stored: { _id, payload, runAt } }) => ({
      key: _id,
      event: listedEvent(eventIn(this.#codec.decode(payload) as JobPayload), status, runAt),
    }));
  }
}

/** An event with `emitPerDoc` has a job for each document, and a cron has jobs beside its schedule. */
export function distinct(found: Found[]): ScheduledEvent[] {
  const ids = new Set<string>();
  return found.map(({ event }) => event).filter(({ _id }) => !ids.has(idText(_id)) && ids.add(idText(_id)));
}

interface Row {
  status: ScheduledEvent['status'];
  stored: Pick<ScheduleDocument, '_id' | 'payload' | 'runAt'>;
}

/** A payload with an ObjectId is stored as BSON, never as JSON text, so the server can look into every event. */
function pipeline({ name, query = {} }: Search, match: Document, event: unknown, status: unknown): Document[] {
  const stored = { _id: '$_id', payload: '$payload', runAt: '$runAt' };
  return [
    { $match: name === undefined ? match : { ...match, topic: name } },
    { $replaceWith: { $mergeObjects: [event, { status, stored }] } },
    { $set: { 'conditions.after': { $cond: ['$cron', '$stored.runAt', '$conditions.after'] } } },
    { $match: query },
    { $project: { _id: 0, status: 1, stored: 1 } },
  ];
}
