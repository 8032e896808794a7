import { afterMicrotasks, ignore } from '../base/async';
import { Batcher } from '../base/batcher';
import { checkNumber, describe } from '../base/checks';
import { toError } from '../base/errors';
import { MIB } from '../base/heap';
import { MAX_DELAY_MS } from '../calendar/instant';
import { isBsonError } from '../database/driver-errors';
import type { Settlement } from '../leases/lease-manager';
import { fromStored, MAX_PAYLOAD_BYTES, type Payload, tooLarge, toStored } from '../payload/encode';
import { idsOf, type Transition } from '../tables/table';
import type { Failure, Outcome } from './attempt';
import { type Claimed, type Fields, type JobDocument, PROGRESS_TOPIC } from './job-document';
import { defaultBackoff } from './options';
import { MAX_PROGRESS_BYTES } from './progress';
import { MAX_ERROR_BYTES, textOf, toStoredError } from './stored-error';
import { CANCELLED_SUFFIX, KEPT_FAILURES, type WorkerEvent, workerTransition } from './transitions';
import type { WorkerContext } from './worker';

/** The time of the claim stands for that of the start, unless it is further off than this. */
const LATE_START_MS = 25;
const TAKEN =
  'it was removed, or another worker took it when its lease ran out. If handlers block for long, raise leaseMs';

/** A job that this worker has claimed. `nextInGroup` is the id of the job that is likely to follow it. */
export interface HeldJob {
  claim: Claimed;
  nextInGroup?: string | undefined;
}

/** The write that ends a job's lease. `due` is when the job may run again. */
interface Write extends HeldJob, Settlement<JobDocument> {
  bytes: number;
  due: Date | undefined;
}

/** What has become of a job that this worker may have lost. It is missing if it is gone. */
type Review = Fields<'finishedAt' | 'failures'> | 'cancelled' | undefined;

type Event<Type> = Extract<WorkerEvent, { type: Type }>;

/** Stores how a worker's jobs end, and says so. No promise of it rejects. */
export class OutcomeWriter {
  /** The result says whether the whole batch was surely applied. */
  readonly #writes = new Batcher<Write, boolean>((writes) => this.#writeAll(writes), {
    ...{ maxItems: 5000, bytesOf: ({ bytes }) => bytes, maxBytes: 4 * MIB, isItemFault: isBsonError },
  });
  readonly #reviews = new Batcher<{ _id: string; token: string }, Review>((leases) => this.#reviewAll(leases));
  readonly #started: string[] = [];
  #lastWrite: Promise<boolean> | undefined;
  /** Jobs that end alike in the same millisecond share a transition, and so one statement. */
  #lastPlain: { at: number; startedAt: number | undefined; isLinked: boolean; transition: Transition } | undefined;

  constructor(
    private readonly worker: WorkerContext,
    private readonly poller: { capacityFreed(): void },
  ) {}

  /** Resolves when every outcome so far is written or has failed. */
  async written(): Promise<void> {
    await this.#lastWrite?.catch(ignore);
  }

  /** Resolves when no outcome is left to write, and their dependents and groups have moved on. */
  async idle(): Promise<void> {
    const { dependencies, groups } = this.worker.context;
    for (const part of [this.#writes, this.#reviews, dependencies, groups]) {
      await afterMicrotasks();
      await part.idle();
    }
  }

  /** Tells those who wait for the job that it has started. */
  started({ claim }: HeldJob): void {
    if (this.#started.push(claim.doc._id) > 1) return;
    void Promise.resolve().then(() => this.worker.context.notifier.send(PROGRESS_TOPIC, this.#started.splice(0)));
  }

  /** A failure takes back `forgiven` earlier attempts. */
  record(job: HeldJob, outcome: Outcome, tookMs: number, forgiven: number): Promise<void> {
    const { claim } = job;
    const { progress, options, context } = this.worker;
    switch (outcome.type) {
      case 'done':
        return this.#complete(job, outcome.result, tookMs);
      case 'failed':
        return this.fail(job, outcome, claim.doc.attempts - forgiven);
      case 'postponed': {
        const notes = { ...progress.last(claim), followUps: outcome.followUps };
        // With a time in the past, it would stay ahead of all other jobs.
        const runAt = new Date(Math.max(outcome.until, context.store.clock.now()));
        return this.giveBack(job, { type: 'requeue', attempts: claim.doc.attempts - 1, runAt, notes });
      }
      case 'interrupted': {
        if (outcome.hadResult)
          this.#discarded(claim, 'its signal was aborted while the database did not answer, so it is handed back');
        // At most once must stay at most once.
        const attempts = claim.doc.attempts - (options.maxAttempts > 1 ? 1 : 0);
        return this.giveBack(job, { type: 'requeue', attempts, notes: progress.last(claim) });
      }
      case 'lost':
        return outcome.stopped.then(async () => {
          const review = await this.review(claim.doc._id, claim.token);
          if (review !== 'cancelled' && (await outcome.hadResult)) this.#discarded(claim, TAKEN);
        });
    }
  }

  /** `attempts` are those that count. */
  async fail(job: HeldJob, { error, isFinal, retryAt, followUps }: Failure, attempts: number): Promise<void> {
    const { claim } = job;
    const { context, options, progress } = this.worker;
    const dead = isFinal || attempts >= options.maxAttempts;
    const attempt = dead ? attempts : claim.doc.attempts;
    const due = dead ? undefined : new Date(retryAt ?? context.store.clock.after(this.#backoff(attempts)));
    const failure = { attempt, at: context.store.now, ...toStoredError(error) };
    const notes = { ...progress.last(claim), followUps };
    const transition = workerTransition(claim.doc, { type: 'fail', attempts, failure, retryAt: due, notes });
    const { _id: id, queue, topic } = claim.doc;
    try {
      if (!(await this.#write(job, transition, KEPT_FAILURES * MAX_ERROR_BYTES + MAX_PROGRESS_BYTES, due))) {
        const stored = await this.#reviews.add({ _id: id, token: claim.token });
        if (stored === 'cancelled') return;
        const failures = Array.isArray(stored?.failures) ? stored.failures : [];
        if (!failures.some((each) => Number(each?.at) === failure.at.getTime() && each.attempt === attempt))
          return this.#discarded(claim, TAKEN, `failure (${failure.message})`);
      }
      context.reporter.emit('failed', { id, queue, topic, attempt, error, dead });
    } catch (cause) {
      this.#couldNotWrite(claim, cause);
    }
  }

  /** For a job that is to wait again, with no failure. */
  async giveBack(job: HeldJob, event: Event<'release' | 'undoStart' | 'requeue' | 'stepBack'>): Promise<void> {
    const { claim } = job;
    const later = event.type === 'release' ? event.due : event.type === 'requeue' ? event.runAt : undefined;
    const due = event.type === 'stepBack' ? undefined : (later ?? claim.doc.runAt);
    const bytes = event.type === 'requeue' && event.notes ? MAX_PROGRESS_BYTES : 0;
    try {
      const isSure = !claim.lost && (await this.#write(job, workerTransition(claim.doc, event), bytes, due));
      if (!isSure) await this.review(claim.doc._id, claim.token);
    } catch (error) {
      this.#couldNotWrite(claim, error);
    }
  }

  /** For a job that may no longer be ours, once its handler does not run. It frees what a cancel has left held. */
  review(_id: string, token: string): Promise<Review> {
    return this.#reviews.add({ _id, token }).catch((error: unknown) => void this.worker.report(error));
  }

  /** `refusal` is why the result could not be stored at the first try. */
  async #complete(job: HeldJob, result: unknown, tookMs: number, refusal?: Error): Promise<void> {
    const { claim } = job;
    const { _id: id, queue, topic, attempts: attempt } = claim.doc;
    const { context, progress } = this.worker;
    let encoded: Payload | undefined;
    try {
      if (result !== undefined && !refusal) encoded = this.#encodeResult(claim.doc, result);
    } catch (error) {
      return this.#complete(job, result, tookMs, toError(error));
    }
    // The work is done. Were the job dead, an operator would have it done again.
    const error = refusal && `The job is done, but its result could not be stored: ${textOf(refusal)}`;
    if (refusal)
      context.warn(
        `A job in the queue ${describe(queue)} is done, but its result cannot be stored: ${textOf(refusal)}`,
      );

    const at = context.store.clock.now();
    const notes = progress.last(claim);
    const extras = (encoded ?? error ?? notes) ? { result: encoded && toStored(encoded), error, notes } : undefined;
    const bytes = (encoded?.bytes ?? 0) + (notes ? MAX_PROGRESS_BYTES : 0);
    try {
      if (!(await this.#write(job, this.#completion(claim.doc, at, tookMs, extras), bytes))) {
        const stored = await this.#reviews.add({ _id: id, token: claim.token });
        if (stored === 'cancelled') return;
        // While its lease lasts, only a removal can have come between.
        if (Number(stored?.finishedAt) !== at && !claim.valid) return this.#discarded(claim, TAKEN);
      }
      context.reporter.emit('completed', { id, queue, topic, attempt, result });
    } catch (cause) {
      if (encoded && isBsonError(cause)) return this.#complete(job, result, tookMs, toError(cause));
      this.#couldNotWrite(claim, cause);
    }
  }

  #encodeResult(doc: JobDocument, result: unknown): Payload {
    const encoded = this.worker.context.bus.codec.encode(result, 'result');
    if (encoded.bytes + fromStored(doc.payload).bytes <= MAX_PAYLOAD_BYTES) return encoded;
    throw tooLarge('result, with the payload,', '15 MiB');
  }

  #completion(doc: JobDocument, at: number, tookMs: number, extras?: Partial<Event<'complete'>>): Transition {
    const began = at - Math.floor(tookMs);
    const startedAt = began - doc.startedAt!.getTime() > LATE_START_MS ? began : undefined;
    const isLinked = this.#mayHaveDependents(doc);
    const last = extras ? undefined : this.#lastPlain;
    if (last?.at === at && last.startedAt === startedAt && last.isLinked === isLinked) return last.transition;
    const { retentionMs } = this.worker.context.options;
    const transition = workerTransition(doc, { type: 'complete', at, startedAt, isLinked, retentionMs, ...extras });
    if (!extras) this.#lastPlain = { at, startedAt, isLinked, transition };
    return transition;
  }

  #write({ claim, nextInGroup }: HeldJob, transition: Transition, bytes: number, due?: Date): Promise<boolean> {
    return (this.#lastWrite = this.#writes.add({ claim, nextInGroup, transition, bytes, due }));
  }

  async #writeAll(writes: Write[]): Promise<boolean[]> {
    const { context, leases, queue } = this.worker;
    // If this fails they stay held, since the batcher may try them one by one.
    const isSure = await leases.update(writes);
    for (const { claim } of writes) leases.drop(claim);
    context.notifier.send(PROGRESS_TOPIC, idsOf(writes.map(({ claim }) => claim.doc)));
    let firstDue = Infinity;
    for (const { claim, due, nextInGroup: next } of writes) {
      const { _id, group } = claim.doc;
      if (due) firstDue = Math.min(firstDue, Number(due));
      if (!due && group !== undefined) void context.groups.advance({ queue, group, next });
      if (!due && this.#mayHaveDependents(claim.doc)) void context.dependencies.jobChanged(_id);
    }
    if (firstDue < Infinity) context.wakeWorkers(queue, firstDue);
    this.#leasesEnded();
    return writes.map(() => isSure);
  }

  async #reviewAll(leases: { _id: string; token: string }[]): Promise<Review[]> {
    const { store, groups } = this.worker.context;
    try {
      const found = await store.byIds(idsOf(leases), ['lease', 'queue', 'group', 'removed', 'finishedAt', 'failures']);
      const byId = new Map(found.map((doc) => [doc._id, doc]));
      const isOurs = leases.map(({ _id, token }) => byId.get(_id)?.lease === token + CANCELLED_SUFFIX);
      const cancelled = leases.flatMap(({ _id }, index) => (isOurs[index] ? byId.get(_id)! : []));
      const where = { lease: { $in: cancelled.map(({ lease }) => lease) } };
      for (const isHidden of [true, false]) {
        const some = cancelled.filter(({ removed = false }) => removed === isHidden);
        await store.apply(idsOf(some), { type: 'vacate', isHidden }, where);
      }
      for (const { queue, group } of cancelled) if (group !== undefined) void groups.advance({ queue, group });
      return leases.map(({ _id }, index) =>
        byId.get(_id)?.removed ? undefined : isOurs[index] ? 'cancelled' : byId.get(_id),
      );
    } finally {
      this.#leasesEnded();
    }
  }

  /** Its lease is left to run out, and then the job is claimed again. */
  #couldNotWrite(claim: Claimed, error: unknown): void {
    this.worker.leases.drop(claim);
    this.worker.report(error);
    this.#leasesEnded();
  }

  /** That frees memory, and shares of the queue's `concurrency`. */
  #leasesEnded(): void {
    this.poller.capacityFreed();
    this.worker.limiter.shareFreed();
  }

  /** A job can gain its first one while it runs. */
  #mayHaveDependents({ linked }: JobDocument): boolean {
    return linked ?? this.worker.limiter.settings.value?.linked ?? false;
  }

  #discarded({ doc }: Claimed, cause: string, what = 'result'): void {
    this.worker.context.warn(
      `The ${what} of job ${doc._id} in the queue ${describe(doc.queue)} was discarded: ${cause}.`,
    );
  }

  #backoff(attempt: number): number {
    try {
      return checkNumber('The result of backoff', this.worker.options.backoff(attempt), 0, MAX_DELAY_MS);
    } catch (error) {
      this.worker.context.reporter.error(error);
      return defaultBackoff(attempt);
    }
  }
}
