import { MIB } from '../base/heap';

const WINDOW_MS = 50;
/** Fewer writes a second than this are cheap to read one by one, unless they are large. */
const BUSY_WRITES = 100;
/** So many messages a second make a channel busy however few its writes, and are read every `PERIOD_MS`. */
const BUSY_MESSAGES = 20_000;
/** From one read to the next. It grows with the root of the messages a second: 4.5 ms at 1,000. */
const PERIOD_MS = 20;
const MAX_PERIOD_MS = 40;
/** A reader that wants all that it reads gathers for this much less. */
const WANTED_DISCOUNT = 0.8;
/** A request and its answer make two documents. If gathering brings no more, the writers are waiting for this reader. */
const MIN_DOCUMENTS_PER_READ = 2.2;
/** One side of such an exchange wants half of it. A reader that wants far less has only met slow writers. */
const MIN_EXCHANGE_SHARE = 1 / 4;
const SUSPEND_MS = 1000;
/** No server overwrites a channel of this size within a period. */
const MIN_CHANNEL = { size: 16 * MIB, max: 20_000 };

/**
 * Each read is a command, in every process, and on a busy channel there would be one for each write. This spaces a
 * reader's reads while that lasts, so that each brings several. Times are in milliseconds, on one monotonic clock.
 */
export class ReadThrottle {
  #periodMs = 0;
  #suspendedUntil = 0;
  #askedAt = 0;
  #repliedAt: number | undefined;
  #window = emptyWindow(0);

  /** Notes a document with so many messages, of which so many were wanted here. */
  record(messages: number, wanted: number, now: () => number): void {
    this.#repliedAt ??= now();
    this.#window.documents++;
    this.#window.messages += messages;
    this.#window.wanted += wanted;
  }

  /** How long to wait, now that all of a reply has been delivered. */
  pauseMs(now: number, channel: { size: number; max: number } | undefined): number {
    const repliedAt = this.#repliedAt;
    this.#repliedAt = undefined;
    this.#window.reads++;
    const isLargeEnough = channel && channel.size >= MIN_CHANNEL.size && channel.max >= MIN_CHANNEL.max;
    if (repliedAt === undefined || repliedAt - this.#askedAt > WINDOW_MS || !isLargeEnough) {
      this.#periodMs = 0;
      this.#window = emptyWindow(now);
    } else if (now - this.#window.since >= WINDOW_MS) {
      this.#periodMs = this.#choosePeriod(now);
      this.#window = emptyWindow(now);
    }
    const pauseMs = Math.max(0, Math.round(this.#periodMs - (now - (repliedAt ?? now))));
    this.#askedAt = now + pauseMs;
    return pauseMs;
  }

  #choosePeriod(now: number): number {
    const { since, reads, documents, messages, wanted } = this.#window;
    const seconds = (now - since) / 1000;
    if (messages === 0) return 0;
    const isRequestReply = wanted / messages >= MIN_EXCHANGE_SHARE && documents / reads < MIN_DOCUMENTS_PER_READ;
    if (this.#periodMs > 0 && isRequestReply) this.#suspendedUntil = now + SUSPEND_MS;
    const load = messages / seconds / BUSY_MESSAGES;
    if (now < this.#suspendedUntil || (documents / seconds < BUSY_WRITES && load < 1)) return 0;
    const periodMs = Math.min(MAX_PERIOD_MS, PERIOD_MS * Math.sqrt(load)) * (1 - (WANTED_DISCOUNT * wanted) / messages);
    return periodMs < 1 ? 0 : periodMs;
  }
}

function emptyWindow(since: number): Record<'since' | 'reads' | 'documents' | 'messages' | 'wanted', number> {
  return { since, reads: 0, documents: 0, messages: 0, wanted: 0 };
}
