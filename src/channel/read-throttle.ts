import { MIB } from '../base/heap';

const WINDOW_MS = 50;
/** Below this many writes a second, reading each one at once is cheap, unless the writes are large. */
const BUSY_WRITES = 100;
/** At this many messages a second a channel is busy however few its writes are, and is read every `PERIOD_MS`. */
const BUSY_MESSAGES = 20_000;
/** The time between reads. It grows with the square root of the message rate, and is 4.5 ms at 1,000 a second. */
const PERIOD_MS = 20;
const MAX_PERIOD_MS = 40;
/** A reader that wants every message shortens its period by this fraction. */
const WANTED_DISCOUNT = 0.8;
/** A request and its reply are two documents. If a throttled read brings no more, the writers are waiting for us. */
const MIN_DOCUMENTS_PER_READ = 2.2;
/** Each side of a request and reply wants half the messages. If we want far fewer, the writers are only slow. */
const MIN_EXCHANGE_SHARE = 1 / 4;
const SUSPEND_MS = 1000;
/** A smaller channel is never throttled, because it could be overwritten during one pause. */
const MIN_CHANNEL = { size: 16 * MIB, max: 20_000 };

/**
 * Spaces the reads of a busy channel, so that each brings several documents. Otherwise every process would send one
 * command for each write. Times are in milliseconds, on one monotonic clock.
 */
export class ReadThrottle {
  #periodMs = 0;
  #suspendedUntil = 0;
  #askedAt = 0;
  #repliedAt: number | undefined;
  #window = emptyWindow(0);

  /** Records a document: how many messages it has, and how many of them were wanted. */
  record(messages: number, wanted: number, now: () => number): void {
    this.#repliedAt ??= now();
    this.#window.documents++;
    this.#window.messages += messages;
    this.#window.wanted += wanted;
  }

  /** How long to wait before the next read. Call it when a whole reply has been delivered. */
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
