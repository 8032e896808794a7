import { onAbort } from '../base/abort';
import { ignore, within } from '../base/async';
import { toError } from '../base/errors';
import { MIB } from '../base/heap';
import { performance } from '../base/timers';
import type { Bus } from '../bus/bus';
import { isHistoryLost } from '../channel/change-stream/changes';
import { OrderedStream, type StreamEvent } from '../channel/change-stream/ordered-stream';
import { Reader } from '../channel/reader';
import type { Attempt } from '../channel/transport';
import { explain, isCursorLost, isTransient } from '../database/driver-errors';
import type { Claim } from '../leases/claim';
import type { Payload } from '../payload/encode';
import { isPosition, positionNow, startingAfter } from './position';
import type { RelayDocument, RelaySpec } from './types';

const MAX_BATCH_BYTES = 8 * MIB;
/** One write to the channel takes so many, so the server stores a whole batch while the next is read. */
const MAX_BATCH_ITEMS = 1000;
/** Changes whose conversion is slow are published after so long, and do not wait for a full batch. */
const MAX_BATCH_MS = 100;
/** What an item takes beside its payload, roughly. */
const ITEM_BYTES = 300;
/** After a crash, two batches are published again. Their keys must still be in the channel, so each takes this part at most. */
const CHANNEL_SHARE = 1 / 16;
/** An idle stream's position is stored so often, which keeps it inside the oplog. */
const IDLE_STORE_MS = 10_000;
/** After days with no process, the server may search the oplog for long before it has a change to answer with. */
const MAX_REPLY_MS = 3_600_000;
/** Transient failures are reported only after so many in a row, since an election causes a few. */
const FAILURES_TO_REPORT = 4;

/**
 * A relay's work under one lease: it reads a batch of changes, publishes it, and stores its position. The three steps
 * overlap, each for another batch.
 */
export class RelayRun<Event extends StreamEvent, Item extends { payload: Payload }> {
  /** Resolves with the position, once the lease is gone or `closing` has aborted. It never rejects. */
  readonly finished: Promise<string | undefined>;
  /** Whether it has ended because this process cannot do the work. Another may have the privilege or the client for it. */
  hasGivenUp = false;
  readonly #stopped = new AbortController();
  /** All up to here is published. */
  #position: string | undefined;
  #publishing: Promise<void> = Promise.resolve();
  #storing: Promise<unknown> = Promise.resolve();
  #storedAt = -Infinity;
  #hasLapsed = false;
  /** Since when, by `performance.now()`, it has been refused with no progress in between. */
  #refusedSince: number | undefined;
  #reported: string | undefined;

  /** `store` resolves with whether the lease was still ours. */
  constructor(
    private readonly bus: Bus,
    private readonly spec: RelaySpec<Event, Item>,
    private readonly claim: Claim<RelayDocument>,
    private readonly store: (position: string) => Promise<boolean>,
    closing: AbortSignal,
  ) {
    this.#position = isPosition(claim.doc.position) ? claim.doc.position : undefined;
    claim.onLost = claim.onLapsed = () => this.#lapse();
    this.finished = this.#run(closing);
  }

  async #run(closing: AbortSignal): Promise<string | undefined> {
    const unlisten = onAbort(closing, () => this.#stopped.abort());
    const reader = new Reader(
      this.spec.source,
      { start: async () => {}, read: (attempt, _, listening) => this.#read(attempt, listening) },
      { entry: ignore, gap: ignore, failed: (error, failures) => this.#report(error, failures) },
      this.#stopped.signal,
      MAX_REPLY_MS,
    );
    if (!closing.aborted) await reader.run();
    unlisten();
    await this.#publishing.catch(ignore);
    return this.#position;
  }

  async #read(attempt: Attempt, listening: () => void): Promise<never> {
    for (;;) {
      // A batch that fails is read again, so nothing may be published behind it.
      this.#publishing = this.#publishing.catch(ignore);
      await this.#publishing;
      if (this.#position === undefined) await this.#passGap('its stored position is gone', await positionNow(attempt));
      try {
        await this.#follow(attempt, listening);
      } catch (error) {
        if (!isHistoryLost(error)) throw error;
        await this.#passGap('its position has left the oplog', await positionNow(attempt));
      }
    }
  }

  /** Resolves when the stream has to be opened again. */
  async #follow(attempt: Attempt, listening: () => void): Promise<void> {
    const { spec } = this;
    const stream = new OrderedStream<Event>(attempt, {
      ...(await startingAfter(this.#position!, attempt)),
      ...spec.streamOptions(),
      ...{ maxAwaitTimeMS: attempt.awaitMs, batchSize: MAX_BATCH_ITEMS, onOpen: listening },
    });
    let [items, bytes, position] = [[] as Item[], 0, this.#position!];
    let passedAt = performance.now();
    try {
      for (;;) {
        const event = await stream.next();
        const isInvalidate = event?.operationType === 'invalidate';
        const outcome = event && !isInvalidate ? spec.itemsOf(event) : [];
        if (outcome === 'reopen' || isInvalidate) {
          await this.#pass(items, position);
          await (isInvalidate
            ? this.#passGap('its collection was dropped or renamed', event._id._data)
            : this.#publishing);
          return;
        }
        for (const item of Array.isArray(outcome) ? outcome : await this.#untilStopped(outcome)) {
          items.push(item);
          bytes += item.payload.memory + ITEM_BYTES;
        }
        position = stream.token?._data ?? position;
        const isOld = !Array.isArray(outcome) && performance.now() - passedAt > MAX_BATCH_MS;
        if (event && !stream.isDrained && !isOld && !this.#isFull(items.length, bytes)) continue;
        await this.#pass(items, position);
        [items, bytes, passedAt] = [[], 0, performance.now()];
      }
    } finally {
      stream.close();
    }
  }

  #isFull(count: number, bytes: number): boolean {
    const { size = Infinity, max = Infinity } = this.bus.channel.current ?? {};
    return (
      count >= Math.min(MAX_BATCH_ITEMS, max * CHANNEL_SHARE) ||
      bytes >= Math.min(MAX_BATCH_BYTES, size * CHANNEL_SHARE)
    );
  }

  /** Begins to publish a batch, once the one before it is published. */
  async #pass(items: Item[], position: string): Promise<void> {
    await this.#publishing;
    this.#stopped.signal.throwIfAborted();
    const publishing = items.length > 0 ? this.spec.publish(items, this.#isHeld) : Promise.resolve();
    this.#publishing = publishing.then(() => this.#advance(position, items.length > 0));
    this.#publishing.catch(ignore);
  }

  /** The position moves only afterwards, so a crash makes the next holder report the gap again. */
  async #passGap(cause: string, position: string): Promise<void> {
    await this.#publishing;
    await this.#untilStopped(this.spec.onGap(cause, this.#isHeld));
    await this.#advance(position, true);
    this.#stopped.signal.throwIfAborted();
  }

  async #advance(position: string, mustStore: boolean): Promise<void> {
    // Without the lease, some of the batch may have been left out.
    if (!this.#isHeld()) return;
    this.#position = position;
    this.#reported = this.#refusedSince = undefined;
    if (!mustStore && performance.now() - this.#storedAt < IDLE_STORE_MS) return;
    await this.#storing;
    this.#storedAt = performance.now();
    this.#storing = this.store(position).then(
      (isOurs) => isOurs || this.#lapse(),
      () => this.#lapse(),
    );
  }

  readonly #isHeld = (): boolean => {
    if (!this.claim.valid) this.#lapse();
    return !this.#hasLapsed;
  };

  /** The application's function may never settle, and must not keep the lease past `close`. */
  #untilStopped<T>(work: Promise<T>): Promise<T> {
    return within(work, Infinity, Error, this.#stopped.signal);
  }

  #lapse(): void {
    this.#hasLapsed = true;
    this.#stopped.abort();
  }

  #report(error: unknown, failures: number): void {
    const isPassing = isTransient(error) || isCursorLost(error);
    if (!isPassing && performance.now() - (this.#refusedSince ??= performance.now()) > this.spec.leaseMs) {
      this.hasGivenUp = true;
      this.#lapse();
    }
    const kind = isPassing ? 'unreachable' : toError(error).message;
    if ((isPassing && failures < FAILURES_TO_REPORT) || kind === this.#reported) return;
    this.#reported = kind;
    this.bus.reportError(explain(error));
  }
}
