// Reads a document that mongo-scheduler-more stored. A field that is not set is null, or missing.
import { BSON, type Document } from 'mongodb';
import { describe } from '../../base/checks';
import { invalid } from '../../base/errors';
import { checkInstant } from '../../calendar/instant';
import type { Clock } from '../../database/clock';
import { Codec } from '../../payload/codec';
import { compileRegExps } from '../../payload/type-hints';
import { checkDefinition, newDocument } from '../../scheduler/definition';
import type { ScheduleDocument } from '../../scheduler/schedule-document';
import { checkEvent, definitionOf, hasEnded } from './event';
import type { NewEvent, ScheduledEvent } from './types';

const ISO_DATE = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$/;

type OldDocument = Partial<Omit<ScheduledEvent, 'status'>> & { status?: unknown };

/** The schedule that stands for the document. Throws, with the reason, if there can be none. */
export function scheduleFor(document: Document, clock: Clock): ScheduleDocument {
  const { _id, status, storage, conditions, ...rest } = compileRegExps(document) as OldDocument;
  if (_id?._bsontype !== 'ObjectId') throw invalid('Its _id is no ObjectId. Schedule the event again.');
  if (status !== 'ready' && status !== 'running' && status !== 'disabled') {
    throw invalid(
      `Its status is ${describe(status)}, with which it never fired. Schedule the event again if it should.`,
    );
  }
  if (status === 'running' && !rest.cron) {
    throw invalid('It was being fired, and may have been handled. Schedule the event again if it was not.');
  }
  const event = checkEvent({ ...rest, ...storage, ...conditions, query: parseQuery(storage?.query) } as NewEvent);

  // A cron keeps the run that it was waiting for, so one that fell due during the move is made up once.
  const { after } = conditions ?? {};
  const pending = event.content.cron && status !== 'running' && after ? checkInstant('after', after) : Infinity;
  const from = Math.min(clock.now(), pending - 1);
  if (hasEnded(event, from)) throw invalid('Its endDate has passed, and no run is left.');
  const definition = checkDefinition(definitionOf(event, _id), new Codec(BSON));
  const schedule = newDocument(definition, { now: () => from, after: () => from } as Pick<
    Clock,
    'now' | 'after'
  > as Clock);
  return {
    ...schedule,
    status: status === 'disabled' ? 'paused' : 'active',
    // If two imports run at once and both add the schedule, its jobs still get the same keys and so run once.
    series: _id.toHexString(),
    ...(!event.content.cron && !after && timesAt(_id.getTimestamp())),
  };
}

function timesAt(time: Date): Pick<ScheduleDocument, 'next' | 'runAt'> {
  return { next: time, runAt: time };
}

function parseQuery(text: unknown): unknown {
  if (typeof text !== 'string') return text;
  const revive = function (this: unknown, key: string, value: unknown): unknown {
    if (key !== '' && JSON.stringify(value) === '{}' && !Array.isArray(this)) {
      throw invalid(
        `Its query has {} for ${describe(key)}, where a regular expression was lost. Schedule the event again.`,
      );
    }
    const isDate = typeof value === 'string' && ISO_DATE.test(value) && new Date(value).toJSON() === value;
    return isDate ? new Date(value) : value;
  };
  try {
    return JSON.parse(text, revive);
  } catch (error) {
    throw (error as Error).name === 'SyntaxError' ? invalid('Its query is not JSON. Schedule the event again.') : error;
  }
}
