// The state machine of a schedule. Nothing else decides what a change of state writes. docs/architecture.md has the diagram.
import type { Document } from 'mongodb';
import { isRecurring, jittered, runAfter } from '../calendar/timing';
import { endLease, type Lease, takeLease, undoClaim } from '../leases/claim';
import type { Transition } from '../tables/table';
import type { DueRuns } from './due-runs';
import type { ScheduleDocument } from './schedule-document';

/** Its present occurrence has never been claimed, so it cannot have been published. */
export const NOT_BEGUN = { attempts: { $not: { $gt: 0 } } };
const IS_RECURRING = [{ 'timing.cron': { $exists: true } }, { 'timing.everyMs': { $exists: true } }];
/** A one-off that has begun may have been published, so it is too late to change or cancel it. */
const NOT_TOO_LATE = { $or: [NOT_BEGUN, ...IS_RECURRING] };

/** What happens to a schedule that has been read. All but `resume` come from its holder, and are conditional on the lease. */
export type ScheduleEvent =
  /** Its isolated run begins, and a crash from here on counts against it. */
  | { type: 'isolate' }
  /** A `perDocument` run has got so far. */
  | { type: 'checkpoint'; progress: NonNullable<ScheduleDocument['progress']> }
  /** Its due occurrences are published. */
  | { type: 'advance'; dueRuns: DueRuns; now: number }
  /** They may have been published, and are tried again at `due`. */
  | { type: 'retry'; due: Date }
  | { type: 'fail'; message: string }
  | { type: 'resume'; now: number };

/** What happens to stored schedules that need not be read. The server applies it to those that match `when`. */
export type StoreEvent =
  | { type: 'claim'; lease: Lease; now: Date }
  /** `trigger` takes a one-off that has not begun, whatever its time and status. */
  | { type: 'claimNow'; lease: Lease; now: Date }
  /** `trigger` takes a recurring one that nobody holds, only to keep other occurrences out meanwhile. */
  | { type: 'lock'; lease: Lease; now: Date }
  | { type: 'unlock' }
  /** Nothing has been published under the claim. It falls due as before, or at `due`. */
  | { type: 'release'; due?: Date }
  | { type: 'countExtraRun'; now: Date }
  | { type: 'pause' }
  /** A new definition for a schedule that is still stored. */
  | { type: 'redefine'; doc: ScheduleDocument }
  | { type: 'cancel'; evenIfBusy: boolean };

/** An event of the holder writes only the fields that firing owns, so a pause or a new payload meanwhile stays. */
export function scheduleTransition(doc: ScheduleDocument, event: ScheduleEvent): Transition {
  switch (event.type) {
    case 'isolate':
      return {
        when: { status: 'active' },
        update: { $set: { trial: { attempt: doc.attempts, count: (doc.trial?.count ?? 0) + 1 } } },
      };
    case 'checkpoint': {
      const { progress } = event;
      // A run that gets further each time is not what kills its process.
      const isFurther = progress !== doc.progress && 'id' in progress;
      return {
        update: isFurther ? { $set: { progress, claims: 1 }, $unset: { trial: true } } : { $set: { progress } },
      };
    }
    case 'advance': {
      const { runs, next } = event.dueRuns;
      if (next === Infinity) return { update: 'delete' };
      const $set = { ...nextRun(doc, next), attempts: 0, ...(runs.length > 0 && { lastRunAt: new Date(event.now) }) };
      const $inc = { runCount: runs.length, ...(doc.remaining !== undefined && { remaining: -runs.length }) };
      return { update: endLease({ $set, $inc, $unset: { progress: true } }) };
    }
    case 'retry':
      return { update: endLease({ $set: { due: event.due } }) };
    case 'fail': {
      const $set = { status: 'failed', error: event.message.slice(0, 4000), due: doc.runAt, attempts: 0 };
      // A definition that was corrected meanwhile is not to blame.
      return { when: { hash: doc.hash }, update: endLease({ $set }) };
    }
    case 'resume': {
      const { timing, status, series, next, attempts, runAt } = doc;
      const when = { status, series, next, attempts };
      // Runs that fell into a pause are skipped. One that has begun is finished first, by its holder or whoever takes over.
      const skips = status === 'paused' && isRecurring(timing) && attempts === 0 && runAt.getTime() < event.now;
      const run = skips ? runAfter(timing, next.getTime(), event.now) : undefined;
      if (run === Infinity) return { when, update: 'delete' };
      return {
        when,
        update: { $set: { ...(run !== undefined && nextRun(doc, run)), status: 'active' }, $unset: { error: true } },
      };
    }
  }
}

export function storeTransition(event: StoreEvent): Transition {
  switch (event.type) {
    case 'claim':
      return { when: { status: 'active', due: { $lte: event.now } }, update: takeLease(event.lease) };
    case 'claimNow':
      return {
        when: { attempts: 0 },
        update: takeLease(event.lease, { next: event.now, runAt: event.now, status: 'active' }),
      };
    case 'lock':
      return {
        when: { $or: [{ lease: { $exists: false } }, { due: { $lte: event.now } }] },
        update: { $set: { lease: event.lease.token, due: event.lease.until } },
      };
    case 'unlock':
      return { update: [{ $set: { due: '$runAt' } }, { $unset: 'lease' }] };
    case 'release':
      return { update: undoClaim({ due: event.due ?? '$runAt' }) };
    case 'countExtraRun':
      return { update: { $inc: { runCount: 1 }, $max: { lastRunAt: event.now } } };
    case 'pause':
      return { when: { status: { $ne: 'failed' } }, update: { $set: { status: 'paused' } } };
    case 'redefine':
      return { when: NOT_TOO_LATE, update: registration(event.doc) };
    case 'cancel':
      return { when: event.evenIfBusy ? NOT_TOO_LATE : NOT_BEGUN, update: 'delete' };
  }
}

function nextRun({ _id, timing }: ScheduleDocument, run: number): Document {
  const runAt = new Date(jittered(timing, _id, run));
  return { next: new Date(run), runAt, due: runAt };
}

/** The upsert that stores a definition. It keeps the schedule's state unless its timing has changed. */
export function registration(doc: ScheduleDocument, startsNow = false): Document[] {
  const literal = (value: unknown): unknown => (value === undefined ? '$$REMOVE' : { $literal: value });
  // Without digests, only a repeated try of this very registration is the same.
  const sameSeries = { $eq: ['$series', doc.series] };
  const sameHash = doc.hash === undefined ? sameSeries : { $eq: ['$hash', doc.hash] };
  const sameTiming = doc.timingHash === undefined ? sameSeries : { $eq: ['$timingHash', doc.timingHash] };
  // The same code, started again, has changed only `startAt`. Runs that were due before then must still go out.
  const { startAt } = doc.timing;
  const owesRuns = {
    $and: [{ $eq: [{ $mergeObjects: ['$timing', { startAt }] }, literal(doc.timing)] }, { $lte: ['$next', startAt] }],
  };
  const sameRuns = startsNow ? { $or: [sameTiming, owesRuns] } : sameTiming;
  // A one-off that is being published may go out with its old content, so new content is a new occurrence.
  const goesOn = isRecurring(doc.timing)
    ? sameRuns
    : { $or: [sameHash, { $and: [sameTiming, { $eq: ['$attempts', 0] }] }] };
  const staysFailed = { $and: [{ $eq: ['$status', 'failed'] }, sameHash] };

  const content = ['topic', 'payload', 'deliverTo', 'misfire', 'source', 'job', 'timing', 'weight'] as const;
  const definition = [...content, 'hash', 'timingHash'] as const;
  const lease = ['due', 'lease', 'attempts', 'claims', 'trial'] as const;
  const state = [...lease, 'series', 'next', 'runAt', 'runCount', 'remaining', 'progress'] as const;
  const $set = {
    ...Object.fromEntries(definition.map((field) => [field, literal(doc[field])])),
    ...Object.fromEntries(state.map((field) => [field, { $cond: [goesOn, `$${field}`, literal(doc[field])] }])),
    trace: { $cond: [sameHash, '$trace', literal(doc.trace)] },
    traceOf: { $cond: [sameHash, '$traceOf', literal(doc.traceOf)] },
    status: { $cond: [{ $or: [staysFailed, { $eq: ['$status', 'paused'] }] }, '$status', 'active'] },
    error: { $cond: [staysFailed, '$error', '$$REMOVE'] },
  };
  return [{ $set }];
}
