import type { Document } from 'mongodb';
import { onAbort } from '../base/abort';
import { ignore } from '../base/async';
import { isOurError, MongodbEventsError, toError } from '../base/errors';
import { findBus } from '../bus/bus';
import { Reader, type ReaderSink } from '../channel/reader';
import type { Entry } from '../channel/transport';
import { Database } from '../database/database';
import { Code, codeOf, isClientClosed, isCursorLost, isTransient } from '../database/driver-errors';
import { chooseFollower, type FollowerChoice } from './choose-follower';
import { expiredCursor } from './cursor';
import { ReadAhead } from './read-ahead';
import { load, type Loaded } from './load';
import { OplogFollower } from './oplog';
import { checkCollection, checkFollowOptions, type Settings } from './options';
import type { CollectionHandle, Followed, FollowIterator, FollowOptions } from './types';

/**
 * Yields the new documents of any collection, each with a cursor to resume from. It tails a capped collection or the
 * oplog, uses a change stream where there is one, and otherwise polls by `trackField`. It never writes.
 */
export function followCollection<Doc = Document>(
  collection: CollectionHandle<Doc>,
  options: FollowOptions = {},
): FollowIterator<Doc> {
  // `/memory` has no collections, so a caller may pass its pubsub instead. Say why that cannot work.
  findBus(collection)?.database.needServer('followCollection');
  const { name, connectionDb } = checkCollection(collection);
  const settings = checkFollowOptions(options);
  return new CollectionIterator(
    new Database({ connectionDb }),
    name,
    settings,
  ) as FollowIterator as FollowIterator<Doc>;
}

class CollectionIterator implements FollowIterator {
  readonly #readAhead = new ReadAhead();
  readonly #started: Promise<FollowerChoice>;
  readonly #results = this.#generate();
  /** Whether the consumer has left. */
  #cancelled = false;
  readonly #unlisten: (() => void) | undefined;

  constructor(
    private readonly database: Database,
    name: string,
    private readonly settings: Settings,
  ) {
    if (settings.signal?.aborted) this.#cancel();
    else if (settings.signal) this.#unlisten = onAbort(settings.signal, this.#cancel);
    this.#started = this.#start(name);
    this.#started.catch(() => this.#stop());
  }

  async ready(): Promise<void> {
    await this.#started.catch((error: unknown) => {
      if (!this.#cancelled) throw error;
    });
  }

  next(): Promise<IteratorResult<Followed>> {
    return this.#results.next();
  }

  /** A generator's own `return` would wait behind a pending `next`. */
  async return(value?: unknown): Promise<IteratorResult<Followed>> {
    this.#cancel();
    return { done: true, value };
  }

  async throw(error?: unknown): Promise<IteratorResult<Followed>> {
    this.#cancel();
    throw error;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  readonly #cancel = (): void => {
    this.#cancelled = true;
    this.#stop();
  };

  #stop(): void {
    this.#unlisten?.();
    this.#readAhead.end();
    void this.database.close();
  }

  async #start(name: string): Promise<FollowerChoice> {
    const { database } = this;
    const choice = await database.retry(() => chooseFollower(database, name, this.settings));
    const { after } = this.settings;
    if (choice.follower instanceof OplogFollower && typeof after === 'object' && 'cursor' in after) {
      choice.follower.startInside(choice.cursors.read(after.cursor).unread);
    }
    const reading = new AbortController();
    const fail = (error: Error): void => {
      this.#readAhead.end(error);
      reading.abort();
    };
    const source = { database, open: async () => choice, forget: ignore };
    const signal = AbortSignal.any([database.signal, reading.signal]);
    const reader = new Reader(source, choice.follower, this.#sink(fail), signal);
    await database.retry(() => reader.position());
    void reader.run();
    return choice;
  }

  #sink(fail: (error: Error) => void): ReaderSink {
    const { after } = this.settings;
    let resuming = typeof after === 'object' && 'cursor' in after;
    return {
      listening: () => void (resuming = false),
      entry: (entry) => {
        resuming = false;
        return this.#readAhead.add(entry);
      },
      gap: () => (resuming ? fail(expiredCursor('Its document is no longer stored')) : this.#readAhead.addGap()),
      failed: (error) => {
        if (!isRetryable(error)) fail(explainEnd(error));
      },
    };
  }

  async *#generate(): AsyncGenerator<Followed, undefined> {
    try {
      const choice = await this.#started;
      for (let run = await this.#readAhead.take(); run && !this.#cancelled; run = await this.#readAhead.take()) {
        if (run === 'gap') this.#onGap();
        for (let count = run.length; run !== 'gap' && run.length > 0 && !this.#cancelled;) {
          const loaded = await this.#loadWithRetries(choice, run.slice(0, count));
          if (!loaded) {
            count = Math.ceil(count / 4);
            continue;
          }
          run = [...loaded.rest, ...run.slice(count)];
          if (loaded.gap) this.#onGap();
          for (const result of loaded.results) if (!this.#cancelled) yield result;
        }
      }
    } catch (error) {
      if (!this.#cancelled) throw explainEnd(error);
    } finally {
      this.#stop();
    }
  }

  #onGap(): void {
    if (this.settings.onGap === 'error') throw documentsLost();
  }

  /** Retries through any outage, as the reader does. */
  async #loadWithRetries(choice: FollowerChoice, entries: Entry[]): Promise<Loaded | undefined> {
    for (;;) {
      try {
        return await this.database.retry(() => load(choice, entries));
      } catch (error) {
        if (!isRetryable(error) && !(isOurError(error) && error.code === 'TIMEOUT')) throw error;
      }
    }
  }
}

function isRetryable(error: unknown): boolean {
  const isPositionLost = [Code.NamespaceNotFound, Code.CappedPositionLost].includes(codeOf(error) as never);
  return isPositionLost || isTransient(error) || isCursorLost(error);
}

function explainEnd(error: unknown): Error {
  if (!isClientClosed(error)) return toError(error);
  const message = "The collection's client was closed. End the iterator before you close it.";
  return new MongodbEventsError('CLOSED', message, { cause: error });
}

function documentsLost(): MongodbEventsError {
  return new MongodbEventsError(
    'MESSAGES_LOST',
    'Documents may have been missed: the collection was overwritten or dropped before they were read. ' +
      "Follow it again, or pass onGap: 'continue'.",
  );
}
