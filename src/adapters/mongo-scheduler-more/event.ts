// An event as a schedule: its name is the topic and the queue, and the event itself the payload.
import { createHash } from 'node:crypto';
import { types } from 'node:util';
import type { Document, ObjectId } from 'mongodb';
import { checkChoice, checkCollectionName, checkText, describe, optional } from '../../base/checks';
import { invalid } from '../../base/errors';
import { checkInstant } from '../../calendar/instant';
import { previewRuns } from '../../calendar/preview-runs';
import type { Timing } from '../../calendar/timing';
import { withDates } from '../../payload/map-instances';
import type { Job } from '../../queues/types';
import type { ScheduleDefinition } from '../../scheduler/types';
import type { NewEvent, ScheduledEvent } from './types';

/** EventEmitter gives these a meaning of its own. */
export const RESERVED_NAMES = ['error', 'newListener', 'removeListener'];

interface StoredEvent extends Omit<ScheduledEvent, 'status'> {
  /** `storage.query` with its types intact, and with `storage.id` merged in. */
  filter: Document | null;
}

export interface CheckedEvent {
  /** An event replaces an earlier one with the same key. It is also a new event's `_id`. */
  key: string;
  content: Omit<StoredEvent, '_id'>;
  disabled: boolean;
}

/** With a collection, the scheduler wraps the event together with what it has loaded. */
export type JobPayload = StoredEvent | { payload: StoredEvent; documents?: Document[]; document?: Document };

export function checkEvent(event: NewEvent): CheckedEvent {
  checkObject('The event', event);
  const name = checkText('name', event.name);
  if (RESERVED_NAMES.includes(name)) throw invalid(`name is "${name}", which every emitter uses. Choose another.`);
  const cron = optional(checkText, 'cron', event.cron || null) ?? null;
  const after = cron ? null : dateOf('after', event.after);
  const query = optional(checkObject, 'query', event.query) ?? null;
  const id = event.id == null ? null : checkId(event.id);
  const storage = {
    collection: optional(checkCollectionName, 'collection', event.collection || null) ?? null,
    query: query && textOf(query),
    id,
  };
  const content = {
    ...{ name, storage, conditions: { after, endDate: dateOf('endDate', event.endDate) }, cron },
    ...{ data: event.data ?? null, options: optional(checkObject, 'options', event.options) ?? { emitPerDoc: false } },
    filter: withDates('query', id === null ? query : { ...query, _id: id }),
  };
  return {
    key: createHash('sha256')
      .update(textOf([name, cron, after, storage]))
      .digest('hex')
      .slice(0, 24),
    content,
    disabled: checkChoice('status', event.status ?? 'ready', ['ready', 'disabled']) === 'disabled',
  };
}

export function checkId(id: unknown): unknown {
  const isQuery = typeof id === 'object' && Object.keys(id ?? {}).some((key) => key.startsWith('$'));
  if (id != null && id !== '' && !isQuery) return id;
  throw invalid(`id is ${isQuery ? 'a query' : describe(id)}. Pass a document's _id.`);
}

export function definitionOf({ key, content }: CheckedEvent, _id: ObjectId): ScheduleDefinition {
  const { name, storage, filter, options } = content;
  const { collection } = storage;
  return {
    ...{ key, topic: name, payload: { _id, ...content }, deliverTo: 'queues', ...timingOf(content) },
    ...(collection !== null && {
      source: { collection, query: filter ?? {}, perDocument: Boolean(options.emitPerDoc) },
    }),
  };
}

/** Whether it is a cron with no run left before its `endDate`. */
export function hasEnded({ key, content }: CheckedEvent, now: number): boolean {
  return content.cron !== null && previewRuns({ ...timingOf(content), key }, { from: now, count: 1 }).length === 0;
}

export function listedEvent(stored: StoredEvent, status: ScheduledEvent['status'], runAt: Date): ScheduledEvent {
  const { _id, name, storage, conditions, cron, options } = stored;
  const after = cron ? runAt : conditions.after;
  return {
    _id,
    status,
    name,
    storage,
    conditions: { ...conditions, after },
    cron,
    data: stored.data as unknown,
    options,
  };
}

export function eventIn(payload: JobPayload): StoredEvent {
  return 'payload' in payload ? payload.payload : payload;
}

export function listenerArguments({ payload, schedule }: Job<JobPayload>): [ScheduledEvent<Document>, unknown] {
  const stored = eventIn(payload);
  const event = listedEvent(stored, 'ready', schedule!.scheduledFor);
  const docs = 'payload' in payload ? (payload.documents ?? payload.document) : null;
  return [{ ...event, storage: { ...event.storage, query: stored.filter } }, docs];
}

function timingOf({ cron, conditions: { after, endDate } }: CheckedEvent['content']): Timing {
  if (cron === null) return after ? { at: after } : {};
  return { cron, timezone: Intl.DateTimeFormat().resolvedOptions().timeZone, ...(endDate && { endAt: endDate }) };
}

function dateOf(name: string, value: unknown): Date | null {
  return value == null ? null : new Date(checkInstant(name, value));
}

export function checkObject(name: string, value: unknown): Document {
  if (Object.prototype.toString.call(value) === '[object Object]') return value as Document;
  throw invalid(`${name} is ${describe(value)}. Pass an object.`);
}

/** The JSON text that mongo-scheduler-more stored, except that it tells regular expressions apart. */
function textOf(value: unknown): string {
  try {
    return JSON.stringify(value, (_key, each: unknown) =>
      types.isRegExp(each) || typeof each === 'bigint' ? String(each) : each,
    );
  } catch {
    throw invalid('query or id holds a circular reference. Pass plain data.');
  }
}
