import type { ClientSession } from 'mongodb';
import { onAbort } from '../base/abort';
import { detach } from '../base/async-context';
import { Batcher } from '../base/batcher';
import { closed, MongodbEventsError, toError } from '../base/errors';
import { clearInterval, setInterval } from '../base/timers';
import type { QueueContext } from './context';
import { type JobDocument, PROGRESS_TOPIC, resultOf } from './job-document';
import { checkTimeout } from './options';
import type { JobRef } from './producer';
import type { JobHandle, WaitOptions } from './types';

const VERSION_FIELDS = { state: 1, attempts: 1, runAt: 1, progressCount: 1, replacedBy: 1 };
const PROJECTION = { ...VERSION_FIELDS, startedAt: 1, result: 1, error: 1 };

/** Differs between any two records of a job that are worth telling apart. */
export function versionOf({ state, attempts, runAt, progressCount, replacedBy }: JobDocument): string {
  return `${state} ${attempts} ${Number(runAt)} ${progressCount} ${replacedBy}`;
}

interface Wait {
  id: string;
  /** A `'change'` from the version `seen` gives the whole document. */
  until: 'received' | 'result' | 'change';
  seen?: string | undefined;
  timeoutMs?: number | undefined;
  signal?: AbortSignal | undefined;
  /** While this is in its transaction, the job is not to be seen yet. */
  session?: ClientSession | undefined;
}

interface Waiter extends Wait {
  resolve(value?: unknown): void;
  reject(error: Error): void;
}

/** Waits for jobs. All waits share one read for each signal that concerns them, and one for each poll. */
export class Watcher {
  readonly #waiters = new Map<string, Set<Waiter>>();
  readonly #toRead = new Set<string>();
  readonly #reads = new Batcher<string>((ids) => this.#check(ids).catch(this.context.report), { maxItems: 5000 });
  #unlisten: (() => void) | undefined;
  #poll: NodeJS.Timeout | undefined;

  constructor(private readonly context: QueueContext) {}

  handleOf<Result>({ id, queue, duplicate }: JobRef, session?: ClientSession): JobHandle<Result> {
    const wait = async <T>(until: Wait['until'], options?: WaitOptions): Promise<T> =>
      this.wait({ id, until, session, timeoutMs: checkTimeout(options) }) as Promise<T>;
    return {
      id,
      queue,
      duplicate,
      received: (given) => wait('received', given),
      result: (given) => wait('result', given),
    };
  }

  wait(wait: Wait): Promise<unknown> {
    const { time, state } = this.context;
    if (state === 'closed') return Promise.reject(closed('WorkQueues'));
    const outcome = new Promise((resolve, reject) => {
      const { id, timeoutMs, signal } = wait;
      const waiters = this.#waiters.get(id) ?? new Set();
      const ending =
        <T>(settle: (value: T) => void) =>
        (value: T) => {
          time.clearTimeout(timer);
          unlisten?.();
          if (waiters.delete(waiter) && waiters.size === 0) this.#waiters.delete(id);
          settle(value);
        };
      const waiter: Waiter = { ...wait, resolve: ending(resolve), reject: ending(reject) };
      const timer =
        timeoutMs === undefined ? undefined : time.setTimeout(() => waiter.reject(timedOut(wait)), timeoutMs);
      const unlisten = signal && onAbort(signal, () => waiter.resolve());
      this.#waiters.set(id, waiters.add(waiter));
      // The first wait starts a poll and a cursor, which then serve all waits.
      detach(() => {
        this.#listen();
        this.#read([id]);
      });
    });
    time.track?.({ kind: 'wait', id: wait.id }, outcome);
    return outcome;
  }

  close(): void {
    clearInterval(this.#poll);
    this.#unlisten?.();
    for (const waiters of this.#waiters.values()) for (const waiter of waiters) waiter.reject(closed('WorkQueues'));
  }

  #listen(): void {
    if (this.#unlisten) return;
    const { notifier, options } = this.context;
    this.#unlisten = notifier.listen<string>(PROGRESS_TOPIC, (ids) => this.#read(ids));
    this.#poll = setInterval(() => this.#read(), options.pollIntervalMs ?? 1000).unref();
  }

  #read(ids: Iterable<string> = this.#waiters.keys()): void {
    for (const id of ids) {
      if (!this.#waiters.has(id) || this.#toRead.has(id)) continue;
      this.#toRead.add(id);
      void this.#reads.add(id);
    }
  }

  async #check(ids: string[]): Promise<void> {
    const { store } = this.context;
    for (const id of ids) this.#toRead.delete(id);
    const waiters = ids.flatMap((id) => [...(this.#waiters.get(id) ?? [])]);
    const uncommitted = new Set(waiters.filter(({ session }) => session?.inTransaction()));
    const changed = new Set<string>();
    const unseen = await store.each(ids, PROJECTION, (job) => {
      for (const waiter of this.#waiters.get(job._id) ?? []) {
        if (waiter.until !== 'change') this.#tell(waiter, job);
        else if (waiter.seen !== versionOf(job)) changed.add(job._id);
      }
    });
    const gone = await store.each([...changed], undefined, (job) => {
      for (const waiter of this.#waiters.get(job._id) ?? [])
        if (waiter.until === 'change' && waiter.seen !== versionOf(job)) waiter.resolve(job);
    });
    for (const id of gone) unseen.add(id);
    for (const waiter of waiters.filter(({ id }) => unseen.has(id))) {
      // A commit that is under way shows neither the transaction nor the job, so the job is read once more.
      if (waiter.session) waiter.session = uncommitted.has(waiter) ? waiter.session : undefined;
      else waiter.reject(new Error(`Job ${waiter.id} does not exist: it was removed, expired or never committed.`));
    }
  }

  #tell(waiter: Waiter, job: JobDocument): void {
    try {
      if (waiter.until === 'received') {
        if (job.startedAt) waiter.resolve();
      } else if (job.state === 'done' && job.error === undefined) {
        waiter.resolve(resultOf(job, this.context.bus.codec));
      } else if (job.state === 'done' || job.state === 'dead') {
        waiter.reject(new Error(job.error));
      }
    } catch (error) {
      waiter.reject(toError(error));
    }
  }
}

function timedOut({ id, until, timeoutMs }: Wait): MongodbEventsError {
  return new MongodbEventsError(
    'TIMEOUT',
    `Job ${id} was not ${until === 'received' ? 'taken' : 'finished'} within ${timeoutMs} ms, and is still in its queue. ` +
      'Check that a worker is running, or raise timeoutMs.',
  );
}
