import type { ClientSession } from 'mongodb';
import { afterMicrotasks, ignore } from '../base/async';
import { Backlog } from '../base/backlog';
import { isOurError, MongodbEventsError } from '../base/errors';
import { Fifo } from '../base/fifo';
import { setImmediate } from '../base/timers';
import { isBsonError } from '../database/driver-errors';
import { type Payload, tooLarge } from '../payload/encode';
import { BatchInsert, type Outgoing } from './batch-insert';
import type { Channel, OpenChannel } from './channel';
import { overheadBytes } from './format';
import { OwnMessages } from './own-messages';

const MAX_WRITE_BYTES = 1024 * 1024;
const MAX_PACKED_MESSAGES = 1000;
const MAX_DOCUMENTS = 500;
/** A write fills at most this fraction of the channel, so that readers keep up with a burst. */
const CHANNEL_SHARE = 1 / 32;
/** The bytes that a message needs in addition when it is a document of its own. */
const ENVELOPE_BYTES = 50;
/** What a waiting message takes in memory beside its payload. */
const MESSAGE_MEMORY = 130;

/** Messages that go into one write and share one promise. */
class PendingWrite {
  readonly messages: Outgoing[] = [];
  bytes = 0;
  /** The bytes and memory that count against the backlog limit. */
  countedBytes = 0;
  countedMemory = 0;
  resolve!: () => void;
  reject!: (error: unknown) => void;
  readonly promise = new Promise<void>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });
}

export interface WriterOptions {
  maxBacklogBytes: number | undefined;
  /** Awaited before each try, if it returns a promise. */
  beforeWrite?: () => Promise<void> | undefined;
  /** A try failed, and may be repeated. */
  onTrouble?: (error: unknown) => void;
  /**
   * Called when messages fail for a reason other than their content. Resolvers often publish without awaiting, so those
   * promises are marked as handled, and this is how the application learns of the failure.
   */
  onFailure: (error: unknown) => void;
}

/**
 * Writes one batch at a time. Messages that are published meanwhile form the next batch, with no timer. It does not use
 * `Batcher`, which creates a promise for each item: here a batch shares one, and its size depends on the open channel.
 */
export class Writer {
  /** Messages that the database has acknowledged. */
  written = 0;
  /** Messages that the database has not acknowledged yet. */
  backlog = 0;
  readonly #limit: Backlog;
  readonly #queue = new Fifo<PendingWrite>();
  /** The last write in the queue, while more messages may join it. */
  #joinable: PendingWrite | undefined;
  readonly #unsettled = new Set<PendingWrite>();
  /** The errors that `markHandled` was called with. */
  readonly #reported = new WeakSet<object>();
  #draining = false;
  #own: OwnMessages | undefined;

  constructor(
    private readonly channel: Channel,
    private readonly options: WriterOptions,
  ) {
    this.#limit = new Backlog('messages', options.maxBacklogBytes);
  }

  /** Numbers messages from now on. It is off by default, because it costs time and memory. */
  numberMessages(): OwnMessages {
    return (this.#own ??= new OwnMessages());
  }

  write(message: Outgoing): Promise<void> {
    const bytes = message.payload.bytes + overheadBytes(message);
    // Schedulers and relays limit their own messages, so those do not count against the application's backlog.
    const isCounted = !message.durable;
    const memory = message.payload.memory + MESSAGE_MEMORY;
    const refusal = isCounted && this.#limit.admit(bytes, memory);
    if (refusal) return this.#refuse(refusal);
    this.backlog++;
    if (this.#own) message.serial = ++this.#own.latest;

    // A message that could fail alone gets a promise of its own.
    const open = message.payload.mayBeRefused ? undefined : this.channel.current;
    let pending = this.#joinable;
    if (!open || !pending || !isOneWrite(open, pending.messages.length + 1, pending.bytes + bytes)) {
      this.#queue.push((pending = new PendingWrite()));
      this.#unsettled.add(pending);
      this.#joinable = open && isOneWrite(open, 1, bytes) ? pending : undefined;
    }
    pending.messages.push(message);
    pending.bytes += bytes;
    if (isCounted) {
      pending.countedBytes += bytes;
      pending.countedMemory += memory;
    }
    if (!this.#draining) void this.#drain();
    return pending.promise;
  }

  /** Resolves when the channel is open and this instance's subscribers are sure to get what is written. */
  open(): Promise<OpenChannel> {
    return this.channel.database.retry(() => this.#prepare());
  }

  /** Inserts directly in the caller's session. A capped channel does not allow that. */
  async writeIn(session: ClientSession, open: OpenChannel, message: Outgoing): Promise<void> {
    await new BatchInsert(this.channel, open, [message]).attemptIn(session, open);
    this.written++;
  }

  /** An observer's handler on `written` hides an unhandled rejection. The returned promise restores it. */
  preserveUnhandled(written: Promise<void>): Promise<void> {
    const promise: Promise<void> = written.catch((error: unknown) => {
      if (this.#reported.has(error as object)) promise.catch(ignore);
      throw error;
    });
    return promise;
  }

  /** Reports a failure to `onFailure`, and keeps its promise from being an unhandled rejection. */
  markHandled(written: Promise<unknown>, error: unknown, { isReported = true } = {}): void {
    written.catch(ignore);
    this.#reported.add(Object(error) as object);
    if (isReported) this.options.onFailure(error);
  }

  /** Resolves when every message so far is written or has failed. */
  async flush(): Promise<void> {
    await Promise.allSettled([...this.#unsettled].map(({ promise }) => promise));
  }

  async #drain(): Promise<void> {
    this.#draining = true;
    do {
      await afterMicrotasks();
      await this.#writeBatch();
    } while (this.#queue.length > 0);
    this.#draining = false;
  }

  async #writeBatch(): Promise<void> {
    const waitingSinceStart = this.#queue.length;
    let batch: PendingWrite[] = [];
    try {
      const open = this.channel.current ?? (await this.#retry(() => this.channel.open()));
      batch = this.#take(open);
      await this.#store(open, batch);
    } catch (cause) {
      const error = this.channel.database.signal.aborted ? closedBeforeWriting() : cause;
      // An outage also fails the writes that were queued behind this one. They have waited just as long.
      const isGeneral = batch.length === 0 || isOurError(error);
      while (isGeneral && batch.length < waitingSinceStart && this.#queue.length > 0) batch.push(this.#shift());
      this.#fail(batch, error);
    }
  }

  async #store(open: OpenChannel, batch: PendingWrite[]): Promise<void> {
    if (batch.length === 0) return;
    const insert = new BatchInsert(
      this.channel,
      open,
      batch.length === 1 ? batch[0]!.messages : batch.flatMap(({ messages }) => messages),
      this.#own?.sending,
    );
    try {
      await this.#retry(async () => insert.attempt(await this.#prepare()));
    } catch (error) {
      insert.abandon();
      if (batch.length === 1 || !isBsonError(error)) throw error;
      return this.#storeEachAlone(open, batch);
    }
    const settle = (): void => batch.forEach((pending) => this.#settle(pending));
    // If a large write is waiting, send it first, so that the server works while these publishers run.
    if ((this.#queue.peek()?.messages.length ?? 0) >= MAX_PACKED_MESSAGES / 2) setImmediate(settle);
    else settle();
  }

  /** Retries each write alone, to find those that failed the batch. A database failure fails all that are left. */
  async #storeEachAlone(open: OpenChannel, batch: PendingWrite[]): Promise<void> {
    for (const pending of batch) {
      await this.#store(open, [pending]).catch((error: unknown) => {
        if (!isBsonError(error)) throw error;
        this.#fail([pending], error);
      });
    }
  }

  async #prepare(): Promise<OpenChannel> {
    await this.options.beforeWrite?.();
    return this.channel.current ?? this.channel.open();
  }

  #retry<T>(operation: () => Promise<T>): Promise<T> {
    const onFailure = (error: unknown): void => {
      this.channel.forget();
      this.options.onTrouble?.(error);
    };
    return this.channel.database.retry(operation, { onFailure });
  }

  #take(open: OpenChannel): PendingWrite[] {
    const batch: PendingWrite[] = [];
    let count = 0;
    let bytes = 0;
    for (let next = this.#queue.peek(); next; next = this.#queue.peek()) {
      if (batch.length > 0 && !isOneWrite(open, count + next.messages.length, bytes + next.bytes)) break;
      this.#shift();
      try {
        if (next.bytes > open.size) for (const { payload } of next.messages) checkFits(open, payload);
        batch.push(next);
        count += next.messages.length;
        bytes += next.bytes;
      } catch (error) {
        this.#settle(next, error);
      }
    }
    return batch;
  }

  #shift(): PendingWrite {
    if (this.#queue.length === 1) this.#joinable = undefined;
    return this.#queue.shift()!;
  }

  #settle(pending: PendingWrite, error?: unknown): void {
    const { messages, countedBytes, countedMemory, resolve, reject } = pending;
    if (!this.#unsettled.delete(pending)) return;
    this.backlog -= messages.length;
    this.#limit.release(countedBytes, countedMemory);
    if (error !== undefined) return reject(error);
    this.written += messages.length;
    resolve();
  }

  #fail(batch: PendingWrite[], error: unknown): void {
    for (const pending of batch) this.#settle(pending, error);
    this.markHandled(Promise.all(batch.map(({ promise }) => promise)), error);
  }

  #refuse(error: Error): Promise<never> {
    const refusal = Promise.reject(error);
    this.markHandled(refusal, error);
    return refusal;
  }
}

function closedBeforeWriting(): MongodbEventsError {
  return new MongodbEventsError(
    'CLOSED',
    'The MongodbPubSub closed before the database had acknowledged all its messages, so some may not be stored.',
  );
}

function isOneWrite({ pack, size, max }: OpenChannel, count: number, bytes: number): boolean {
  const maxCount = pack ? MAX_PACKED_MESSAGES : Math.min(MAX_DOCUMENTS, max * CHANNEL_SHARE);
  return (
    count <= maxCount && bytes + (pack ? 0 : count * ENVELOPE_BYTES) <= Math.min(MAX_WRITE_BYTES, size * CHANNEL_SHARE)
  );
}

/** Whether one value can never be stored, so that a retry would only hold up the others. */
export function isItemFault(error: unknown): boolean {
  return isBsonError(error) || (isOurError(error) && error.code === 'PAYLOAD_TOO_LARGE');
}

/** MongoDB would accept a document that is larger than the channel, and evict every other. */
export function checkFits({ size }: OpenChannel, { bytes }: Payload): void {
  if (bytes > size) throw tooLarge('payload', `the channel (${size} bytes; see channelOptions.size)`);
}
