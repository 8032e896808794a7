// Turns a user's filter of schedules into a query.
import type { Document } from 'mongodb';
import { checkChoice, checkFilter, checkInteger, checkName, checkText, describe, optional } from '../base/checks';
import { invalid } from '../base/errors';
import { checkInstant } from '../calendar/instant';
import type { Codec } from '../payload/codec';
import { checkSourceId } from './definition';
import type { ScheduleFilter, SchedulePage } from './types';

const FILTER_KEYS = ['keyPrefix', 'topic', 'status', 'source', 'from', 'to'];
const PAGE_SIZE = 1000;

export function checkScheduleFilter(filter: ScheduleFilter, codec: Codec, moreKeys: string[] = []): Document {
  checkFilter(filter, [...FILTER_KEYS, ...moreKeys]);
  const { keyPrefix, topic, status, source, from, to } = filter;
  const query: Document = {};
  if (keyPrefix !== undefined) query._id = beginningWith(checkText('keyPrefix', keyPrefix));
  if (topic !== undefined) query.topic = checkName('topic', topic);
  if (status !== undefined) query.status = checkChoice('status', status, ['active', 'paused', 'failed']);
  if (from !== undefined) query.runAt = { $gte: new Date(checkInstant('from', from)) };
  if (to !== undefined) query.runAt = { ...(query.runAt as Document), $lte: new Date(checkInstant('to', to)) };
  if (source !== undefined) {
    checkFilter(source, ['collection', 'id']);
    query['source.collection'] =
      source.collection === undefined ? { $exists: true } : checkText('source.collection', source.collection);
    if ('id' in source) query['source.id'] = { $eq: checkSourceId(source.id, codec) };
  }
  return query;
}

/** A range of the index, and not a regular expression, so that no character of the prefix has a meaning. */
export function beginningWith(prefix: string): { $gte: string; $lt?: string } {
  const codePoints = Array.from(prefix, (character) => character.codePointAt(0)!);
  while (codePoints.at(-1) === 0x10ffff) codePoints.pop();
  const last = codePoints.pop();
  if (last === undefined) return { $gte: prefix };
  // Surrogates are no characters.
  return { $gte: prefix, $lt: String.fromCodePoint(...codePoints, last === 0xd7ff ? 0xe000 : last + 1) };
}

export function checkPage(filter: ScheduleFilter & SchedulePage, codec: Codec): { query: Document; limit: number } {
  const query = checkScheduleFilter(filter, codec, ['after', 'limit']);
  const limit = optional(checkInteger, 'limit', filter.limit, 1, 100_000) ?? PAGE_SIZE;
  if (filter.after == null) return { query, limit };
  if (typeof filter.after !== 'object')
    throw invalid(`after is ${describe(filter.after)}. Pass the last schedule of the page before.`);
  const key = checkText('after.key', filter.after.key);
  const runAt = new Date(checkInstant('after.nextRunAt', filter.after.nextRunAt));
  return { query: { $and: [query, { runAt: { $gte: runAt } }, { $nor: [{ runAt, _id: { $lte: key } }] }] }, limit };
}
