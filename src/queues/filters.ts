// Turns a user's filter of jobs into a query.
import type { Document } from 'mongodb';
import {
  checkBoolean,
  checkChoice,
  checkFilter,
  checkInteger,
  checkName,
  checkNumber,
  checkText,
  describe,
  optional,
} from '../base/checks';
import { invalid } from '../base/errors';
import { checkInstant, MAX_DELAY_MS } from '../calendar/instant';
import { JOB_STATES } from './job-document';
import type { JobFilter } from './types';

const NAMES = ['queue', 'topic', 'tid', 'parentId', 'group', 'key'] as const;
const FIND_KEYS = ['newestFirst', 'brief', 'due', 'endedWithinMs', 'lastEndedFirst', 'endedBefore'] as const;

export interface CheckedFilter {
  query: Document;
  limit: number | undefined;
}

export type CheckedFindFilter = CheckedFilter & Pick<JobFilter, (typeof FIND_KEYS)[number]>;

export function checkJobFilter(filter: JobFilter, moreKeys: readonly string[] = []): CheckedFilter {
  checkFilter(filter, ['id', ...NAMES, 'state', 'cancelled', 'neededBy', 'after', 'limit', ...moreKeys]);
  const query: Document = {};
  for (const field of NAMES) if (field in filter) query[field] = checkName(field, filter[field]);
  if (filter.state !== undefined) query.state = checkChoice('state', filter.state, JOB_STATES);
  if (filter.cancelled !== undefined) query.cancelled = checkBoolean('cancelled', filter.cancelled) || null;
  if (filter.neededBy !== undefined) query.dependents = checkName('neededBy', filter.neededBy);
  if (filter.id !== undefined) query._id = { $eq: checkName('id', filter.id) };
  if (filter.after != null)
    query._id = { ...(query._id as object), [filter.newestFirst ? '$lt' : '$gt']: checkText('after', filter.after) };
  return { query, limit: optional(checkInteger, 'limit', filter.limit, 1, 100_000) };
}

/** For a change that an empty filter would apply to every job. */
export function checkNarrowFilter(filter: JobFilter, verb: string): CheckedFilter {
  const checked = checkJobFilter(filter);
  if (Object.keys(checked.query).length > 0) return checked;
  throw invalid(`The filter is empty, and would ${verb} every job. Name a queue or a state.`);
}

export function checkFindFilter(filter: JobFilter): CheckedFindFilter {
  const { query, limit } = checkJobFilter(filter, FIND_KEYS);
  const newestFirst = optional(checkBoolean, 'newestFirst', filter.newestFirst);
  const lastEndedFirst = optional(checkBoolean, 'lastEndedFirst', filter.lastEndedFirst);
  const endedWithinMs = optional(checkNumber, 'endedWithinMs', filter.endedWithinMs, 0, MAX_DELAY_MS);
  const { due, after, endedBefore } = filter;
  if (due !== undefined && due !== true) throw invalid(`due is ${describe(due)}. Pass true, or leave it out.`);
  if (due && endedWithinMs !== undefined) throw invalid('due and endedWithinMs are both set. Pass one of them.');
  const isUnordered = due || endedWithinMs !== undefined;
  if (isUnordered && (newestFirst || after != null))
    throw invalid('With due or endedWithinMs, jobs come in no order. Leave after and newestFirst out.');
  if (lastEndedFirst && (filter.state !== 'dead' || isUnordered || newestFirst || after != null))
    throw invalid("lastEndedFirst needs state: 'dead', and no other order. For the next page, pass endedBefore.");
  if (endedBefore) {
    if (!lastEndedFirst) throw invalid('endedBefore gives the next page of lastEndedFirst. Pass that too.');
    const finishedAt = new Date(checkInstant('endedBefore.finishedAt', endedBefore.finishedAt));
    query.finishedAt = { $lte: finishedAt };
    query.$nor = [{ finishedAt, _id: { $gte: checkText('endedBefore.id', endedBefore.id) } }];
  }
  const brief = optional(checkBoolean, 'brief', filter.brief);
  return { query, limit, newestFirst, lastEndedFirst, due, endedWithinMs, brief };
}
