import type { Collection, Db } from 'mongodb';
import { onAbort } from '../base/abort';
import { CachedPromise, sleep, within } from '../base/async';
import { performance } from '../base/timers';
import { type Database, REPLY_DEADLINE_MS, type Server, socketLimit } from '../database/database';
import { isClientClosed, transient } from '../database/driver-errors';
import { retryDelayMs } from '../database/retry-delay';
import type { Attempt, BasicFollower, Sink } from './transport';

const MAX_DEADLINE_MS = 120_000;
const QUERY_DEADLINE_MS = 30_000;
/** How long a tailing read waits on the server, if the pool is small. */
const AWAIT_MS = 1000;
/** The usual wait. It is long because hosted services count commands, and still ends within `REPLY_DEADLINE_MS`. */
const LONG_AWAIT_MS = 3000;
/** In a smaller pool, writes may have to queue behind the waiting cursors. */
const MIN_POOL_FOR_LONG_AWAIT = 5;

/** A collection that may have to be looked up or created again after a failure. */
export interface Source {
  database: Database;
  open(): Promise<{ server: Server; collection: Collection }>;
  forget(): void;
}

export interface ReaderSink extends Sink {
  /** A cursor is open, for the first time or again. */
  listening?(): void;
  /** An attempt failed, the `failures`th in a row. Another follows unless the reader is stopped. */
  failed?(error: unknown, failures: number): void;
}

/** Keeps a follower reading through every failure, until `signal` aborts. */
export class Reader {
  readonly #started = new CachedPromise(() => this.#start());
  #deadlineMs = REPLY_DEADLINE_MS;

  constructor(
    private readonly source: Source,
    private readonly follower: BasicFollower,
    private readonly sink: ReaderSink,
    private readonly signal: AbortSignal,
    private readonly maxDeadlineMs = MAX_DEADLINE_MS,
  ) {}

  /** Whether the position is fixed, so that whatever is written from now on will be read. */
  get positioned(): boolean {
    return this.#started.value === true;
  }

  /** Makes one attempt to fix the position, or joins the attempt that is running. */
  async position(): Promise<void> {
    await this.#started.get();
  }

  /** Resolves when the reader is stopped. It never rejects. */
  async run(): Promise<void> {
    let failures = 0;
    while (!this.signal.aborted) {
      let listeningSince = Infinity;
      try {
        await this.position();
        await this.#attempt((attempt) =>
          this.follower.read(attempt, this.sink, () => {
            listeningSince = Math.min(listeningSince, performance.now());
            this.sink.listening?.();
          }),
        );
      } catch (error) {
        if (this.signal.aborted) return;
        // A cursor that dies right after it opens still counts as a consecutive failure. Otherwise we would spin.
        const lasted = performance.now() - listeningSince > 100;
        failures = lasted ? 1 : failures + 1;
        this.source.forget();
        this.sink.failed?.(error, failures);
        await this.#pause(retryDelayMs(error, failures), !isClientClosed(error));
      }
    }
  }

  async #start(): Promise<true> {
    await this.#attempt((attempt) => this.follower.start(attempt));
    return true;
  }

  async #attempt(work: (attempt: Attempt) => Promise<void>): Promise<void> {
    const { database } = this.source;
    const { server, collection } = await this.#reply(this.source.open(), this.signal);
    const { signal, release } = this.#untilNewEpoch();
    const reply = <T>(operation: Promise<T>): Promise<T> => this.#reply(operation, signal);
    try {
      await work(attemptOn(server, collection, this.#deadlineMs, { epoch: database.epoch, signal, reply }));
    } finally {
      release();
    }
  }

  /** A late reply may only be large or slow. So each timeout doubles the deadline, and each success shortens it. */
  async #reply<T>(operation: Promise<T>, signal: AbortSignal): Promise<T> {
    const deadlineMs = this.source.database.time.isManual ? Infinity : this.#deadlineMs;
    const late = (): Error => {
      this.#deadlineMs = Math.min(this.maxDeadlineMs, deadlineMs * 2);
      return this.source.database.noReply(deadlineMs);
    };
    const result = await within(operation, deadlineMs, late, signal);
    if (deadlineMs > REPLY_DEADLINE_MS) this.#deadlineMs = Math.max(REPLY_DEADLINE_MS, Math.floor(deadlineMs * 0.95));
    return result;
  }

  async #pause(ms: number, keepAlive: boolean): Promise<void> {
    const { signal, release } = this.#untilNewEpoch();
    await Promise.all([sleep(ms, signal, { keepAlive }), this.source.database.probed()]);
    release();
  }

  /** Returns a signal that aborts at an election. A cursor would stay on the old primary, which may be cut off. */
  #untilNewEpoch(): { signal: AbortSignal; release: () => void } {
    const controller = new AbortController();
    const stop = (): void => controller.abort(this.signal.reason);
    const unwatch = this.source.database.onNewEpoch(() => controller.abort(transient('another server took over')));
    const unlisten = onAbort(this.signal, stop);
    if (this.signal.aborted) stop();
    const release = (): void => {
      unwatch();
      unlisten();
      controller.abort();
    };
    return { signal: controller.signal, release };
  }
}

/** Runs a read that needs no lasting cursor, and repeats it through transient failures. */
export function query<T>(source: Source, work: (attempt: Attempt) => Promise<T>): Promise<T> {
  const { database } = source;
  const reply = <R>(operation: Promise<R>): Promise<R> => database.reply(operation, QUERY_DEADLINE_MS);
  return database.retry(
    async () => {
      const { server, collection } = await source.open();
      return work(
        attemptOn(server, collection, QUERY_DEADLINE_MS, { epoch: database.epoch, signal: database.signal, reply }),
      );
    },
    { onFailure: () => source.forget() },
  );
}

function attemptOn(
  { db, ObjectId, kind }: Server,
  collection: Collection,
  deadlineMs: number,
  rest: Pick<Attempt, 'epoch' | 'signal' | 'reply'>,
): Attempt {
  return {
    db,
    collection,
    ObjectId,
    replicated: kind !== 'standalone',
    routed: kind === 'sharded',
    awaitMs: awaitMsFor(db),
    socketLimit: socketLimit(db, deadlineMs),
    ...rest,
  };
}

function awaitMsFor({ client }: Db): number {
  const { maxPoolSize, socketTimeoutMS } = client.options;
  const wanted = (maxPoolSize || Infinity) < MIN_POOL_FOR_LONG_AWAIT ? AWAIT_MS : LONG_AWAIT_MS;
  return Math.min(wanted, Math.ceil((socketTimeoutMS || Infinity) / 2));
}
