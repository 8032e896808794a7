// The state machine of a job. Nothing else decides what a change of state writes. docs/architecture.md has the diagram.
import type { Document } from 'mongodb';
import { endLease, type Lease, takeLease, undoClaim } from '../leases/claim';
import type { Transition } from '../tables/table';
import { type JobDocument, NO_EXPIRY } from './job-document';
import type { FailedAttempt } from './types';

export const KEPT_FAILURES = 5;
export const MAX_DEPENDENTS = 10_000;
/** A link is written before its dependent is stored. If that is still missing after so long, its publisher has died. */
export const STORED_WITHIN_MS = 10 * 60_000;
export const UNFINISHED = { $in: ['waiting', 'running'] };
export const ENDED = { $in: ['done', 'dead'] };

/** A cancel adds this to the lease, so that no worker of any release can write to the job again. */
export const CANCELLED_SUFFIX = ' cancelled';

/** What the latest attempt leaves in the job, however it ends. */
export type AttemptNotes = Pick<JobDocument, 'progress' | 'progressCount' | 'followUps'>;

/** `error` stands for a result that could not be stored. */
interface Completion extends Pick<JobDocument, 'result' | 'error'> {
  at: number;
  /** If that was much later than the claim. */
  startedAt?: number | undefined;
  /** Whether it may have dependents. */
  isLinked?: boolean;
  retentionMs: number;
  notes?: AttemptNotes;
}

/** What a worker does with a job that it holds. The write is conditional on its lease. */
export type WorkerEvent =
  /** The handler is about to be called, and a crash from here on counts. */
  | { type: 'start'; attempt: number; isolatedRuns: number }
  | { type: 'progress'; notes: AttemptNotes }
  | ({ type: 'complete' } & Completion)
  /** With no `retryAt`, it is dead. `attempts` are those that count. */
  | { type: 'fail'; attempts: number; failure: FailedAttempt; retryAt?: Date | undefined; notes?: AttemptNotes }
  /** The handler was not called. The job falls due as before, or at `due`. */
  | { type: 'release'; due?: Date }
  /** As `release`, once a start has been recorded over the claim's own counts. */
  | { type: 'undoStart' }
  /** The job waits as before, or is postponed until `runAt`, with so many attempts made. */
  | { type: 'requeue'; attempts: number; runAt?: Date; notes?: AttemptNotes }
  /** The handler was not called, since another job of the group goes first. */
  | { type: 'stepBack' };

/** What happens to stored jobs that have not been read. The server applies it to those that match `when`. */
export type StoreEvent =
  | { type: 'claim'; lease: Lease; now: Date; isPrefetched: boolean }
  /** Takes an expired lease from a process that may only have stalled. */
  | { type: 'revoke'; now: Date }
  /** With `expiresAt`, the dead job is not kept for ever. */
  | { type: 'cancel'; now: Date; expiresAt?: Date | undefined }
  /** Removing is `delete`, and then `hide` for the jobs whose handlers may still run or whose links must be followed. */
  | { type: 'delete' }
  | { type: 'hide'; now: Date }
  /** The handler of a cancelled or hidden job has stopped. */
  | { type: 'vacate'; isHidden: boolean }
  /** `token` names the new wait of those that have dependencies. */
  | { type: 'revive'; now: Date; isGrouped: boolean; token: string }
  | { type: 'reschedule'; runAt: Date }
  /** A job with a taken key either replaces one that has not started, or takes the key from one that has. */
  | { type: 'replace'; by: JobDocument }
  | { type: 'freeKey' }
  /** A job gains or loses dependents. After the last, a done one expires as usual. */
  | { type: 'link'; dependents: string[] }
  | { type: 'unlink'; dependents: string[]; retentionMs: number }
  /** The wait for dependencies ends: all are done, or one never will be. */
  | { type: 'unblock'; now: Date }
  | { type: 'failBlocked'; now: Date; error: string }
  /** These three move a group on: its next job goes in front, an overtaken front steps back, an ended one leaves. */
  | { type: 'promote'; now: Date }
  | { type: 'demote' }
  | { type: 'leaveFront'; now: Date };

const ifElse = (test: Document, then: unknown, otherwise: unknown): Document => ({ $cond: [test, then, otherwise] });
const has = (field: string): Document => ({ $ne: [{ $ifNull: [field, null] }, null] });
const WAITING = { state: 'waiting' };
const NOT_STARTED = { ...WAITING, startedAt: { $exists: false } };
const CRASH_RECORD = ['claims', 'trial', 'ahead'];
const IS_RUNNING = { $eq: ['$state', 'running'] };

function released(fields: Document): Transition {
  const startedAt = ifElse({ $gt: ['$attempts', 1] }, '$startedAt', '$$REMOVE');
  // `ahead` goes with the record of crashes, which a claim that is taken back leaves as it is.
  const ahead = ifElse({ $gt: ['$claims', 1] }, '$ahead', '$$REMOVE');
  return { update: undoClaim({ state: 'waiting', startedAt, ahead, ...fields }) };
}

/** One object for all jobs, so that a batch of them takes one statement. */
export const RELEASE = released({ due: '$runAt' });

export function workerTransition(job: JobDocument, event: WorkerEvent): Transition {
  const end = ($set: Document, $unset?: Document): Transition => ({
    update: endLease({ $set, $unset: { ahead: true, ...$unset } }),
  });
  switch (event.type) {
    case 'start': {
      const { attempt, isolatedRuns: count } = event;
      return { update: { $set: { attempts: attempt, claims: 1, trial: { attempt, count } } } };
    }
    case 'progress':
      // A write that was held up must not undo a later one.
      return { when: { progressCount: { $not: { $gt: event.notes.progressCount } } }, update: { $set: event.notes } };
    case 'complete': {
      const { at, result, error, notes } = event;
      const expiresAt = new Date(at + event.retentionMs);
      const usualExpiry = event.isLinked ? expiresAt : undefined;
      const startedAt = event.startedAt === undefined ? undefined : new Date(event.startedAt);
      const $set = { state: 'done', finishedAt: new Date(at), usualExpiry, startedAt, result, error, ...notes };
      const { update } = end($set, { due: true, front: true, ...(error === undefined && { error: true }) });
      // A job may have gained dependents since it was read.
      return { update: { ...(update as Document), $max: { expiresAt } } };
    }
    case 'fail': {
      const { attempts, failure, retryAt, notes } = event;
      const failures = [...(Array.isArray(job.failures) ? job.failures : []), failure].slice(-KEPT_FAILURES);
      const $set = { attempts, error: failure.message, failures, ...notes };
      if (retryAt) return end({ state: 'waiting', due: retryAt, runAt: retryAt, ...$set });
      return end({ state: 'dead', finishedAt: failure.at, ...$set }, { due: true, front: true, cancelled: true });
    }
    case 'release':
      return event.due ? released({ due: event.due }) : RELEASE;
    case 'undoStart': {
      const { attempts, claims = 1, trial, runAt: due } = job;
      const $unset = { lease: true, ...(!trial && { trial: true }), ...(claims === 1 && { ahead: true }) };
      return { update: { $set: { state: 'waiting', due, attempts: attempts - 1, claims: claims - 1, trial }, $unset } };
    }
    case 'requeue': {
      const { attempts, runAt, notes } = event;
      return end({ state: 'waiting', due: runAt ?? job.runAt, runAt, attempts, ...notes });
    }
    case 'stepBack':
      return released({ behind: '$turn', due: '$$REMOVE', front: '$$REMOVE' });
  }
}

export function storeTransition(event: StoreEvent): Transition {
  switch (event.type) {
    case 'claim': {
      const { lease, now, isPrefetched } = event;
      const update = takeLease(lease, { state: 'running', startedAt: now, ...(isPrefetched && { ahead: true }) });
      return { when: { due: { $lte: now } }, update };
    }
    case 'revoke':
      return { when: { state: 'running', due: { $lte: event.now } }, update: { $unset: { lease: true } } };
    case 'cancel': {
      const { now: finishedAt, expiresAt } = event;
      const fields = { cancelled: true, finishedAt, expiresAt, error: 'The job was cancelled.' };
      return { when: { state: UNFINISHED }, update: stopped(fields) };
    }
    case 'delete': {
      const when = { state: { $ne: 'running' }, heldUntil: { $exists: false }, linked: { $exists: false } };
      return { when, update: 'delete' };
    }
    case 'hide': {
      // A dependent stays for the sweep of its links, which would take a missing one to be on its way.
      const keptUntil = ifElse(has('$dependsOn'), new Date(event.now.getTime() + STORED_WITHIN_MS), event.now);
      const expiry = { $set: { expiresAt: { $ifNull: ['$heldUntil', keptUntil] } } };
      const contents = { $unset: ['key', 'payload', 'result', 'progress', 'failures', 'finishedAt'] };
      return { update: [...stopped({ cancelled: true, removed: true }), expiry, contents] };
    }
    case 'vacate':
      if (event.isHidden) return { when: { removed: true }, update: 'delete' };
      return { update: { $unset: { lease: true, heldUntil: true, front: true } } };
    case 'revive': {
      const { now, isGrouped, token } = event;
      const unlessBlocked = (value: unknown): Document => ifElse(has('$dependsOn'), '$$REMOVE', value);
      const $set = {
        ...{ state: 'waiting', attempts: 0, runAt: now },
        ...(isGrouped ? { turn: now.getTime(), behind: unlessBlocked(now.getTime()) } : { due: unlessBlocked(now) }),
        blocked: ifElse(has('$dependsOn'), token, '$$REMOVE'),
        expiresAt: ifElse(has('$dependents'), NO_EXPIRY, '$$REMOVE'),
      };
      const $unset = ['finishedAt', 'usualExpiry', 'cancelled', 'lease', 'heldUntil', 'front', ...CRASH_RECORD];
      const when = { state: 'dead', group: { $exists: isGrouped }, removed: { $exists: false } };
      return { when, update: [{ $set }, { $unset }] };
    }
    case 'reschedule':
      return { when: WAITING, update: [{ $set: movedTo(event.runAt) }] };
    case 'replace': {
      const { _id, topic, payload, trace, runAt } = event.by;
      const content = { topic: { $literal: topic }, payload: { $literal: payload }, replacedBy: _id };
      const $set = { ...movedTo(runAt), ...content, trace: trace ? { $literal: trace } : '$$REMOVE' };
      return { when: NOT_STARTED, update: [{ $set }] };
    }
    case 'freeKey':
      return { when: { $nor: [NOT_STARTED] }, update: { $unset: { key: true } } };
    case 'link': {
      const dependents = { $setUnion: [{ $ifNull: ['$dependents', []] }, event.dependents] };
      const hasRoom = { $lte: [{ $size: dependents }, MAX_DEPENDENTS] };
      const when = { removed: { $exists: false }, $expr: hasRoom };
      const usualExpiry = ifElse({ $eq: ['$expiresAt', NO_EXPIRY] }, '$usualExpiry', '$expiresAt');
      return { when, update: [{ $set: { dependents, usualExpiry, linked: true, expiresAt: NO_EXPIRY } }] };
    }
    case 'unlink': {
      const rest = { $setDifference: ['$dependents', event.dependents] };
      const areLeft = { $gt: [{ $size: '$dependents' }, 0] };
      const ours = ifElse({ $eq: ['$state', 'done'] }, { $add: ['$finishedAt', event.retentionMs] }, '$$REMOVE');
      const usual = ifElse(has('$usualExpiry'), '$usualExpiry', ours);
      const $set = {
        dependents: ifElse(areLeft, '$dependents', '$$REMOVE'),
        expiresAt: ifElse({ $or: [areLeft, { $ne: ['$expiresAt', NO_EXPIRY] }] }, '$expiresAt', usual),
      };
      return { when: { dependents: { $exists: true } }, update: [{ $set: { dependents: rest } }, { $set }] };
    }
    case 'unblock': {
      const { now } = event;
      const turn = ifElse(has('$group'), { $max: ['$turn', now.getTime()] }, '$$REMOVE');
      const runAt = { $max: ['$runAt', now] };
      const $set = { runAt, turn, behind: turn, due: ifElse(has('$group'), '$$REMOVE', runAt) };
      return { when: WAITING, update: [{ $set }, { $unset: 'blocked' }] };
    }
    case 'failBlocked':
      return { when: WAITING, update: stopped({ finishedAt: event.now, error: { $literal: event.error } }) };
    case 'promote': {
      // After what is due already, or a group with an old backlog would always go first.
      const $set = { front: true, due: { $max: ['$runAt', event.now] } };
      return { when: { behind: { $exists: true } }, update: [{ $set }, { $unset: 'behind' }] };
    }
    case 'demote': {
      const update = [{ $set: { behind: '$turn' } }, { $unset: ['front', 'due'] }];
      return { when: { front: true, state: 'waiting', attempts: 0 }, update };
    }
    case 'leaveFront': {
      const when = { state: ENDED, heldUntil: { $not: { $gt: event.now } } };
      return { when, update: { $unset: { front: true, lease: true, heldUntil: true } } };
    }
  }
}

/** A waiting job of a group takes a new place in its line, unless it has been tried: a retry stays in front. */
function movedTo(runAt: Date): Document {
  const isTriedFront = { $and: [{ $eq: ['$front', true] }, { $gt: ['$attempts', 0] }] };
  const moves = { $and: [has('$group'), { $not: [isTriedFront] }] };
  const unlessBlocked = (value: Document): Document => ifElse(has('$blocked'), '$$REMOVE', value);
  return {
    runAt,
    turn: ifElse(moves, runAt.getTime(), '$turn'),
    behind: unlessBlocked(ifElse(moves, runAt.getTime(), '$$REMOVE')),
    front: ifElse(moves, '$$REMOVE', '$front'),
    due: unlessBlocked(ifElse(moves, '$$REMOVE', runAt)),
  };
}

/** Makes a job dead at once. If it is running, it keeps its group and its share until `vacate`, or the end of its lease. */
function stopped(fields: Document): Document[] {
  const $set = {
    ...{ state: 'dead', ...fields },
    lease: ifElse(IS_RUNNING, { $concat: [{ $ifNull: ['$lease', ''] }, CANCELLED_SUFFIX] }, '$lease'),
    heldUntil: ifElse(IS_RUNNING, '$due', '$heldUntil'),
    front: ifElse({ $eq: ['$state', 'waiting'] }, '$$REMOVE', '$front'),
  };
  return [{ $set }, { $unset: ['due', 'behind', 'blocked', ...CRASH_RECORD] }];
}
