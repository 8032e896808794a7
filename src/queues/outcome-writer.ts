import { afterMicrotasks } from '../base/async';
import { Batcher } from '../base/batcher';
import { checkNumber } from '../base/checks';
import { toError } from '../base/errors';
import type { Reporter } from '../base/reporter';
import { MAX_DELAY_MS } from '../calendar/instant';
import type { Clock } from '../database/clock';
import { isBsonError } from '../database/driver-errors';
import type { Transition } from '../leases/claim';
import type { LeaseManager } from '../leases/lease-manager';
import type { Notifier } from '../leases/notifier';
import type { Codec } from '../payload/codec';
import { fromStored, MAX_PAYLOAD_BYTES, type Payload, tooLarge, toStored } from '../payload/encode';
import type { Outcome } from './attempt';
import type { Dependencies } from './dependencies';
import type { Groups } from './groups';
import { type Claimed, dueTopic, type JobDocument, PROGRESS_TOPIC } from './job-document';
import { defaultBackoff } from './options';
import { MAX_PROGRESS_BYTES, ProgressWriter } from './progress';
import type { SettingsCache } from './settings-cache';
import type { JobStore } from './store';
import { MAX_ERROR_BYTES, textOf, toStoredError } from './stored-error';
import { CANCELLED_SUFFIX, KEPT_FAILURES, type WorkerEvent, workerTransition } from './transitions';
import type { WorkOptions } from './types';

const MAX_FAILURES_BYTES = KEPT_FAILURES * MAX_ERROR_BYTES;
/** The time of the claim stands for that of the start, unless it is further off than this. */
const LATE_START_MS = 25;
const TAKEN =
  'it was removed, or another worker took it when its lease ran out. If handlers block for long, raise leaseMs';

export interface OutcomeServices {
  store: JobStore;
  notifier: Notifier;
  groups: Groups;
  dependencies: Dependencies;
  codec: Codec;
  reporter: Reporter;
  retentionMs: number;
}

/** A job that this worker has claimed. `nextInGroup` is the id of the job that is likely to follow it. */
export interface HeldJob {
  claim: Claimed;
  nextInGroup?: string | undefined;
}

/** What has become of a job that this worker may have lost. It is missing if it is gone. */
type Review = (Pick<JobDocument, 'finishedAt' | 'failures'> & { wasCancelled: boolean }) | undefined;

type CompletionExtras = Pick<Extract<WorkerEvent, { type: 'complete' }>, 'result' | 'error' | 'notes'>;

/** Stores how a worker's jobs end, and says so. No promise of it rejects. */
export class OutcomeWriter {
  /** While the worker closes, a database that is away is not reported. */
  isClosing = false;
  readonly progress: ProgressWriter;
  readonly #changed: string[] = [];
  readonly #reviews = new Batcher<{ id: string; token: string }, Review>((leases) => this.#reviewAll(leases));
  /** Jobs that end alike in the same millisecond share a transition, and so one statement. */
  #lastPlain: { at: number; startedAt: number | undefined; isLinked: boolean; transition: Transition } | undefined;

  constructor(
    private readonly leases: LeaseManager<JobDocument>,
    private readonly options: Required<WorkOptions>,
    private readonly services: OutcomeServices,
    private readonly settings: SettingsCache,
  ) {
    this.progress = new ProgressWriter(services, (error) => this.report(error));
  }

  /** Resolves when every outcome so far is written, and its dependents and its group have moved on. */
  async idle(): Promise<void> {
    for (const part of [this.leases, this.#reviews, this.services.dependencies, this.services.groups]) {
      await afterMicrotasks();
      await part.idle();
    }
  }

  /** A failure takes back `forgiven` earlier attempts. */
  record(job: HeldJob, outcome: Outcome, forgiven = 0): Promise<void> {
    const { doc } = job.claim;
    switch (outcome.type) {
      case 'done':
        return this.#complete(job, outcome.result, outcome.tookMs);
      case 'failed':
        return this.fail(job, outcome, doc.attempts - forgiven);
      case 'postponed': {
        const notes = { ...this.progress.last(job.claim), followUps: outcome.followUps };
        // With a time in the past, it would stay ahead of all other jobs.
        const runAt = new Date(Math.max(outcome.until, this.#clock.now()));
        return this.giveBack(job, {
          type: 'requeue',
          attempts: doc.attempts - 1,
          runAt,
          notes,
        });
      }
      case 'interrupted': {
        if (outcome.hadResult)
          this.#discarded(doc, 'its signal was aborted while the database did not answer, so it is handed back');
        // At most once must stay at most once.
        const attempts = doc.attempts - (this.options.maxAttempts > 1 ? 1 : 0);
        return this.giveBack(job, { type: 'requeue', attempts, notes: this.progress.last(job.claim) });
      }
      case 'lost':
        return this.#reviewLost(job.claim, outcome);
    }
  }

  /** `attempts` are those that count. */
  async fail(job: HeldJob, outcome: Extract<Outcome, { type: 'failed' }>, attempts: number): Promise<void> {
    const { error, isFinal, followUps } = outcome;
    const dead = isFinal || attempts >= this.options.maxAttempts;
    const attempt = dead ? attempts : job.claim.doc.attempts;
    const retryAt = dead ? undefined : new Date(outcome.retryAt ?? this.#clock.after(this.#backoff(attempts)));
    const failure = { attempt, at: this.services.store.now, ...toStoredError(error) };
    const notes = { ...this.progress.last(job.claim), followUps };
    const { _id: id, queue, topic } = job.claim.doc;
    const transition = workerTransition(job.claim.doc, { type: 'fail', attempts, failure, retryAt, notes });
    const isStored = await this.#write(
      job,
      transition,
      retryAt,
      MAX_FAILURES_BYTES + MAX_PROGRESS_BYTES,
      (stored) =>
        Array.isArray(stored?.failures) &&
        stored.failures.some((each) => Number(each?.at) === failure.at.getTime() && each.attempt === attempt),
    ).catch((cause: unknown) => this.report(cause));
    if (isStored === true) this.services.reporter.emit('failed', { id, queue, topic, attempt, error, dead });
    else if (isStored === false) this.#discarded(job.claim.doc, TAKEN, `failure (${failure.message})`);
  }

  /** For a job that is to wait again, with no failure. */
  async giveBack(
    job: HeldJob,
    event: Extract<WorkerEvent, { type: 'release' | 'undoStart' | 'requeue' | 'stepBack' }>,
  ): Promise<void> {
    const { doc } = job.claim;
    const later = event.type === 'release' ? event.due : event.type === 'requeue' ? event.runAt : undefined;
    const due = event.type === 'stepBack' ? undefined : (later ?? doc.runAt);
    const bytes = event.type === 'requeue' && event.notes ? MAX_PROGRESS_BYTES : 0;
    await this.#write(job, workerTransition(doc, event), due, bytes, () => true).catch((error: unknown) =>
      this.report(error),
    );
  }

  /** For a job that may no longer be ours, once its handler does not run. It frees what a cancel has left held. */
  review(id: string, token: string): Promise<Review> {
    return this.#reviews.add({ id, token }).catch((error: unknown) => void this.report(error));
  }

  /** Tells those who wait for the job that it has changed. */
  changed(id: string): void {
    if (this.#changed.push(id) > 1) return;
    void Promise.resolve().then(() => this.services.notifier.send(PROGRESS_TOPIC, this.#changed.splice(0)));
  }

  report(error: unknown): void {
    if (!this.isClosing) this.services.reporter.error(error);
  }

  async #reviewLost({ doc, token }: Claimed, outcome: Extract<Outcome, { type: 'lost' }>): Promise<void> {
    await outcome.stopped;
    const wasCancelled = (await this.review(doc._id, token))?.wasCancelled;
    void outcome.hadResult.then((hadResult) => hadResult && !wasCancelled && this.#discarded(doc, TAKEN));
  }

  /** `refusal` is why the result could not be stored at the first try. */
  async #complete(job: HeldJob, result: unknown, tookMs: number, refusal?: Error): Promise<void> {
    const { claim } = job;
    const { _id: id, queue, topic, attempts: attempt } = claim.doc;
    const { reporter } = this.services;
    let encoded: Payload | undefined;
    try {
      if (result !== undefined && !refusal) encoded = this.#encodeResult(claim.doc, result);
    } catch (error) {
      refusal = toError(error);
    }
    // The work is done. Were the job dead, an operator would have it done again.
    if (refusal)
      reporter.warn(
        `A job in the queue ${JSON.stringify(queue)} is done, but its result cannot be stored: ${textOf(refusal)}`,
      );

    const at = this.#clock.now();
    const notes = this.progress.last(claim);
    const error = refusal && `The job is done, but its result could not be stored: ${textOf(refusal)}`;
    const extras = (encoded ?? error ?? notes) ? { result: encoded && toStored(encoded), error, notes } : undefined;
    const transition = this.#completion(claim.doc, at, tookMs, extras);
    const bytes = (encoded?.bytes ?? 0) + (notes ? MAX_PROGRESS_BYTES : 0);
    // While its lease lasts, only a removal can have come between.
    const isStored = (stored: Review): boolean => Number(stored?.finishedAt) === at || claim.valid;
    try {
      const written = await this.#write(job, transition, undefined, bytes, isStored);
      if (written === true) reporter.emit('completed', { id, queue, topic, attempt, result });
      else if (!written) this.#discarded(claim.doc, TAKEN);
    } catch (failure) {
      if (encoded && isBsonError(failure)) return this.#complete(job, result, tookMs, toError(failure));
      this.report(failure);
    }
  }

  #encodeResult(doc: JobDocument, result: unknown): Payload {
    const encoded = this.services.codec.encode(result, 'result');
    if (encoded.bytes + fromStored(doc.payload).bytes > MAX_PAYLOAD_BYTES)
      throw tooLarge('result, with the payload,', '15 MiB');
    return encoded;
  }

  #completion(doc: JobDocument, at: number, tookMs: number, extras: CompletionExtras | undefined): Transition {
    const began = at - Math.floor(tookMs);
    const startedAt = began - doc.startedAt!.getTime() > LATE_START_MS ? began : undefined;
    const isLinked = this.#mayHaveDependents(doc);
    const last = this.#lastPlain;
    if (!extras && last?.at === at && last.startedAt === startedAt && last.isLinked === isLinked)
      return last.transition;
    const expiresAt = new Date(at + this.services.retentionMs);
    const transition = workerTransition(doc, {
      type: 'complete',
      at: new Date(at),
      expiresAt,
      usualExpiry: isLinked ? expiresAt : undefined,
      startedAt: startedAt === undefined ? undefined : new Date(startedAt),
      ...extras,
    });
    if (!extras) this.#lastPlain = { at, startedAt, isLinked, transition };
    return transition;
  }

  /**
   * Ends the lease. `due` is when the job may run again. Resolves with whether the transition was applied, which `isStored`
   * tells if the write has missed some of its jobs, or says that the job was cancelled.
   */
  async #write(
    job: HeldJob,
    transition: Transition,
    due: Date | undefined,
    bytes: number,
    isStored: (stored: Review) => boolean,
  ): Promise<boolean | 'cancelled'> {
    const { claim, nextInGroup: next } = job;
    const { _id, queue, group } = claim.doc;
    const isSure = await this.leases.settle([{ claim, transition, bytes }]);
    this.changed(_id);
    if (due) this.services.notifier.sendDue(dueTopic(queue), Number(due));
    if (!due && group !== undefined) void this.services.groups.advance({ queue, group, next });
    if (!due && this.#mayHaveDependents(claim.doc)) void this.services.dependencies.jobChanged(_id);
    const stored = isSure ? undefined : await this.#reviews.add({ id: _id, token: claim.token });
    if (stored?.wasCancelled) return 'cancelled';
    return isSure || isStored(stored);
  }

  async #reviewAll(leases: { id: string; token: string }[]): Promise<Review[]> {
    const { store, groups } = this.services;
    const ids = leases.map(({ id }) => id);
    const found = await store.byIds(ids, ['lease', 'queue', 'group', 'removed', 'finishedAt', 'failures']);
    const byId = new Map(found.map((doc) => [doc._id, doc]));
    const held = new Set(
      leases.flatMap(({ id, token }) => (byId.get(id)?.lease === token + CANCELLED_SUFFIX ? byId.get(id)! : [])),
    );
    const where = { lease: { $in: [...held].map(({ lease }) => lease) } };
    for (const isHidden of [true, false]) {
      const some = [...held].flatMap(({ _id, removed = false }) => (removed === isHidden ? _id : []));
      await store.apply(some, { type: 'vacate', isHidden }, where);
    }
    for (const { queue, group } of held) if (group !== undefined) void groups.advance({ queue, group });
    return leases.map(({ id }) => {
      const doc = byId.get(id);
      return doc && !doc.removed ? { ...doc, wasCancelled: held.has(doc) } : undefined;
    });
  }

  /** A job can gain its first one while it runs. */
  #mayHaveDependents({ linked }: JobDocument): boolean {
    return linked ?? this.settings.value?.linked ?? false;
  }

  #discarded({ _id, queue }: JobDocument, cause: string, what = 'result'): void {
    this.services.reporter.warn(
      `The ${what} of job ${_id} in the queue ${JSON.stringify(queue)} was discarded: ${cause}.`,
    );
  }

  #backoff(attempt: number): number {
    try {
      return checkNumber('The result of backoff', this.options.backoff(attempt), 0, MAX_DELAY_MS);
    } catch (error) {
      this.services.reporter.error(error);
      return defaultBackoff(attempt);
    }
  }

  get #clock(): Clock {
    return this.services.store.table.database.clock;
  }
}
