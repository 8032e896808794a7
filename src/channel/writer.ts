import type { ClientSession } from 'mongodb';
import { afterMicrotasks, ignore } from '../base/async';
import { isOurError, MongodbEventsError } from '../base/errors';
import { Fifo } from '../base/fifo';
import type { Channel, OpenChannel } from './channel';
import { overheadBytes } from './document';
import { isBsonError } from './driver-errors';
import { MAX_PAYLOAD_BYTES, type Payload, tooLarge, withoutJson } from './payload';
import { type Outgoing, Write } from './write';

const MAX_WRITE_BYTES = 1024 * 1024;
const MAX_PACKED_MESSAGES = 1000;
const MAX_DOCUMENTS = 500;
/** A write fills at most this fraction of the channel, so that readers keep up with a burst. */
const CHANNEL_SHARE = 1 / 32;
/** What a document of its own adds to a message. */
const ENVELOPE_BYTES = 50;

interface Pending {
  message: Outgoing;
  bytes: number;
  promise: Promise<void>;
  resolve: () => void;
  reject: (error: unknown) => void;
}

export interface WriterOptions {
  maxBacklogBytes: number;
  /** Awaited before each try, if it returns a promise. */
  beforeWrite?: () => Promise<void> | undefined;
  /** A try failed, and may be repeated. */
  onTrouble?: (error: unknown) => void;
  /**
   * Messages failed through no fault of their own. Resolvers often publish without awaiting, so those promises never
   * count as unhandled rejections, and this is where the application is sure to hear of it.
   */
  onFailure: (error: unknown) => void;
}

/** Group commit: one write is in flight, and what is published meanwhile goes out in the next, with no timer. */
export class Writer {
  /** Messages that the database has acknowledged. */
  written = 0;
  /** Messages that it has not yet. */
  backlog = 0;
  #backlogBytes = 0;
  readonly #queue = new Fifo<Pending>();
  #settled = 0;
  /** The batch that is being gathered or written. */
  #turn: Promise<void> | undefined;

  constructor(
    private readonly channel: Channel,
    private readonly options: WriterOptions,
  ) {}

  write(message: Outgoing): Promise<void> {
    const bytes = message.payload.bytes + overheadBytes(message);
    // The scheduler bounds its own messages, and must not fail because the application is busy.
    if (this.#backlogBytes + bytes > this.options.maxBacklogBytes && this.backlog > 0 && !message.durable) {
      return this.#refuseAsFull();
    }
    this.backlog++;
    this.#backlogBytes += bytes;
    let resolve!: () => void;
    let reject!: (error: unknown) => void;
    const promise = new Promise<void>((onWritten, onFailed) => {
      resolve = onWritten;
      reject = onFailed;
    });
    this.#queue.push({ message, bytes, promise, resolve, reject });
    this.#turn ??= this.#takeTurn();
    return promise;
  }

  /** Writes within the caller's session. The message takes its place in the order when that commits. */
  async writeIn(session: ClientSession, message: Outgoing): Promise<void> {
    const open = await this.channel.database.retry(() => this.#prepare());
    await new Write(this.channel, open, [fitted(open, message)]).attemptIn(session, open);
    this.written++;
  }

  /** Resolves when every message so far is written or has failed. */
  async flush(): Promise<void> {
    const target = this.#settled + this.backlog;
    while (this.#settled < target) await this.#turn;
  }

  async #takeTurn(): Promise<void> {
    await afterMicrotasks();
    await this.#writeBatch();
    this.#turn = this.#queue.length > 0 ? this.#takeTurn() : undefined;
  }

  async #writeBatch(): Promise<void> {
    const waitingSinceStart = this.#queue.length;
    let batch: Pending[] = [];
    try {
      const open = this.channel.current ?? (await this.#retry(() => this.channel.open()));
      batch = this.#take(open);
      await this.#store(open, batch);
    } catch (cause) {
      const error = this.channel.database.signal.aborted ? closedBeforeWriting() : cause;
      // What stops a whole write stops those behind it too. They have waited as long, and should not wait again.
      const isGeneral = batch.length === 0 || isOurError(error);
      while (isGeneral && batch.length < waitingSinceStart && this.#queue.length > 0) batch.push(this.#queue.shift()!);
      for (const pending of batch) {
        pending.promise.catch(ignore);
        this.#settle(pending, error);
      }
      this.options.onFailure(error);
    }
  }

  async #store(open: OpenChannel, batch: Pending[]): Promise<void> {
    if (batch.length === 0) return;
    const write = new Write(
      this.channel,
      open,
      batch.map(({ message }) => message),
    );
    try {
      await this.#retry(async () => write.attempt(await this.#prepare()));
    } catch (error) {
      write.abandon();
      if (batch.length === 1 || !isBsonError(error)) throw error;
      for (const pending of batch) await this.#store(open, [pending]).catch((cause) => this.#settle(pending, cause));
      return;
    }
    this.written += batch.length;
    for (const pending of batch) this.#settle(pending);
  }

  async #prepare(): Promise<OpenChannel> {
    await this.options.beforeWrite?.();
    return this.channel.current ?? this.channel.open();
  }

  #retry<T>(operation: () => Promise<T>): Promise<T> {
    return this.channel.database.retry(operation, (error) => {
      this.channel.forget();
      this.options.onTrouble?.(error);
    });
  }

  #take(open: OpenChannel): Pending[] {
    const maxBytes = Math.min(MAX_WRITE_BYTES, open.size * CHANNEL_SHARE);
    const maxMessages = open.pack ? MAX_PACKED_MESSAGES : Math.min(MAX_DOCUMENTS, open.max * CHANNEL_SHARE);
    const batch: Pending[] = [];
    let bytes = 0;
    for (let next = this.#queue.peek(); next && batch.length < maxMessages; next = this.#queue.peek()) {
      try {
        next.message = fitted(open, next.message);
      } catch (error) {
        this.#settle(this.#queue.shift()!, error);
        continue;
      }
      bytes += open.pack ? next.bytes : next.message.payload.bytes + overheadBytes(next.message) + ENVELOPE_BYTES;
      if (bytes > maxBytes && batch.length > 0) break;
      batch.push(this.#queue.shift()!);
    }
    return batch;
  }

  #settle(pending: Pending, error?: unknown): void {
    this.#settled++;
    this.backlog--;
    this.#backlogBytes -= pending.bytes;
    if (error === undefined) pending.resolve();
    else pending.reject(error);
  }

  #refuseAsFull(): Promise<never> {
    const error = new MongodbEventsError(
      'BACKLOG_FULL',
      `The messages that wait for the database have reached ${this.options.maxBacklogBytes} bytes. ` +
        'Await publish() before publishing more, or raise maxBacklogBytes.',
    );
    this.options.onFailure(error);
    const refusal = Promise.reject(error);
    refusal.catch(ignore);
    return refusal;
  }
}

function closedBeforeWriting(): MongodbEventsError {
  return new MongodbEventsError(
    'CLOSED',
    'The MongodbPubSub closed before the database had acknowledged all its messages, so some may not be stored.',
  );
}

function fitted(open: OpenChannel, message: Outgoing): Outgoing {
  const payload = fittedPayload(open, message.payload);
  return payload === message.payload ? message : { ...message, payload };
}

/** The payload in the form that this channel stores. Throws if it is too large for it. */
export function fittedPayload(open: OpenChannel, original: Payload): Payload {
  const payload = open.pack ? original : withoutJson(original);
  if (payload.bytes > MAX_PAYLOAD_BYTES) throw tooLarge('payload', '15 MiB');
  // MongoDB would accept it, and evict every other message.
  if (payload.bytes > open.size) throw tooLarge('payload', `the channel (${open.size} bytes; see channelOptions.size)`);
  return payload;
}
