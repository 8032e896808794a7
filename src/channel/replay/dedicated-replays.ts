import { onAbort } from '../../base/abort';
import { Semaphore } from '../../base/semaphore';
import { clearInterval, performance, setInterval } from '../../base/timers';
import type { Channel } from '../channel';
import { isResetMarker } from '../format';
import { Reader, type ReaderSink } from '../reader';
import type { Entry, Position, Sink } from '../transport';

/** Each cursor holds a connection, and a reply of up to 16 MiB. */
const MAX_CURSORS = 8;
/** While other replays wait for a cursor, one whose consumer takes this long over a document gives up its own. */
const STALL_MS = 100;
/** While other replays wait, any replay gives up its cursor after this long. Opening it again costs a scan. */
const TURN_MS = 5000;
/** How often a read that has nothing to deliver checks whether it is still needed. */
const IDLE_CHECK_MS = 250;

/** Runs the replays that start before the shared history. Each needs its own cursor, and they take turns at those. */
export class DedicatedReplays {
  readonly #cursors = new Semaphore(MAX_CURSORS);

  constructor(private readonly channel: Channel) {}

  /** Reads as fast as the target consumes, until it reaches the history or its turn ends. Returns the new `last`. */
  async read(
    from: Position | 'earliest',
    last: Position | undefined,
    isInHistory: (last: Position | undefined) => boolean,
    target: Sink,
    signal: AbortSignal,
  ): Promise<Position | undefined> {
    let delivery: Promise<void> | void;
    const hasReachedHistory = (): boolean => isInHistory(last);

    await this.#cursors.use(async () => {
      if (hasReachedHistory()) return;
      const turnEnds = performance.now() + TURN_MS;
      const done = new AbortController();
      const stop = (): void => done.abort();
      const isOver = (): boolean => this.#cursors.hasWaiters && performance.now() > turnEnds;
      let idleCheck: NodeJS.Timeout | undefined;
      const sink: ReaderSink = {
        listening: () =>
          (idleCheck ??= setInterval(() => (hasReachedHistory() || isOver()) && stop(), IDLE_CHECK_MS).unref()),
        gap: () => target.gap(),
        entry: async (next) => {
          if (hasReachedHistory()) return stop();
          if ((last || from !== 'earliest') && isResetMarker(next.document)) target.gap();
          last = positionOf(next);
          delivery = target.entry(next);
          const isDelivered = !delivery || (await this.#awaitUnlessContested(delivery));
          if (!isDelivered || hasReachedHistory() || isOver()) stop();
        },
      };
      const unlisten = onAbort(signal, stop);
      if (!signal.aborted) await new Reader(this.channel, this.channel.transport.follow(from), sink, done.signal).run();
      unlisten();
      clearInterval(idleCheck);
    }, signal);
    await delivery!;
    return last;
  }

  async #awaitUnlessContested(delivery: Promise<void>): Promise<boolean> {
    let timer: NodeJS.Timeout | undefined;
    const stalled = new Promise<false>((resolve) => {
      timer = setInterval(() => this.#cursors.hasWaiters && resolve(false), STALL_MS).unref();
    });
    return Promise.race([delivery.then(() => true), stalled]).finally(() => clearInterval(timer));
  }
}

/** Drops the document, which a waiting replay must not keep in memory. */
export function positionOf(entry: Entry | undefined): Position | undefined {
  return entry && { id: entry.id, time: entry.time };
}
