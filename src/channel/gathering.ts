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
const OWN_DISCOUNT = 0.8;
/** A request and its answer make two documents. If gathering brings no more, the writers are waiting for this reader. */
const MIN_GATHERED = 2.2;
/** One side of such an exchange wants half of it. A reader that wants far less has only met slow writers. */
const MIN_EXCHANGE_SHARE = 1 / 4;
const REST_MS = 1000;
/** No server overwrites a channel of this size within a period. */
const MIN_CHANNEL = { size: 16 * MIB, max: 20_000 };

/**
 * Each read is a command, in every process, and on a busy channel there would be one for each write. This spaces a
 * reader's reads while that lasts, so that each brings several. Times are in milliseconds, on one monotonic clock.
 */
export class Gathering {
  #periodMs = 0;
  #restsUntil = 0;
  #askedAt = 0;
  #repliedAt: number | undefined;
  #window = emptyWindow(0);

  /** Notes a document with so many messages, of which so many were wanted here. */
  passed(messages: number, own: number, now: () => number): void {
    this.#repliedAt ??= now();
    this.#window.documents++;
    this.#window.messages += messages;
    this.#window.own += own;
  }

  /** How long to wait, now that all of a reply has been delivered. */
  pauseMs(now: number, channel: { size: number; max: number } | undefined): number {
    const repliedAt = this.#repliedAt;
    this.#repliedAt = undefined;
    this.#window.reads++;
    const isRoomy = channel && channel.size >= MIN_CHANNEL.size && channel.max >= MIN_CHANNEL.max;
    if (repliedAt === undefined || repliedAt - this.#askedAt > WINDOW_MS || !isRoomy) {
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
    const { since, reads, documents, messages, own } = this.#window;
    const seconds = (now - since) / 1000;
    if (messages === 0) return 0;
    const isAwaited = own / messages >= MIN_EXCHANGE_SHARE && documents / reads < MIN_GATHERED;
    if (this.#periodMs > 0 && isAwaited) this.#restsUntil = now + REST_MS;
    const load = messages / seconds / BUSY_MESSAGES;
    if (now < this.#restsUntil || (documents / seconds < BUSY_WRITES && load < 1)) return 0;
    const periodMs = Math.min(MAX_PERIOD_MS, PERIOD_MS * Math.sqrt(load)) * (1 - (OWN_DISCOUNT * own) / messages);
    return periodMs < 1 ? 0 : periodMs;
  }
}

function emptyWindow(since: number): Record<'since' | 'reads' | 'documents' | 'messages' | 'own', number> {
  return { since, reads: 0, documents: 0, messages: 0, own: 0 };
}
