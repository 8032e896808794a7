import { deferred } from '../base/async';
import { ReorderWindow } from '../channel/capped/reorder-window';
import { type Cursor, END_OF_DOCUMENT, foreignCursor, isExpired, parseCursor } from '../channel/cursor';
import type { Locate, Replays, ReplayTarget } from '../channel/replay/replays';
import type { Entry } from '../channel/transport';
import { countMessages } from './decoder';
import { WINDOW_SEPARATOR } from './position-tracker';
import type { Interest, RunningReplay } from './subscriber';

/** The subscriber, as a replay sees it. */
export interface Recipient {
  /** Delivers the entry's messages after `afterIndex`, up to and including `lastIndex`. */
  deliver(entry: Entry, afterIndex?: number, lastIndex?: number): Promise<void> | undefined;
  gap(): void;
  /** Makes it a live subscriber. */
  join(): void;
  end(error?: Error): void;
}

/** Replays stored messages to one subscriber: from its position up to the live reader, or a given range again. */
export class Replay implements RunningReplay {
  /** Resolves when its starting point is known to exist. */
  readonly started = deferred();
  hasStarted = false;
  readonly #stopped = new AbortController();
  #window: ReorderWindow | undefined;

  constructor(private readonly recipient: Recipient) {}

  get signal(): AbortSignal {
    return this.#stopped.signal;
  }

  get windowSuffix(): string {
    return this.#window ? WINDOW_SEPARATOR + this.#window.toString() : '';
  }

  stop(): void {
    this.#stopped.abort();
  }

  async run(replays: Replays, namespace: string, { after, rereadFrom }: Interest): Promise<void> {
    const [text = '', windowSuffix] = after!.split(WINDOW_SEPARATOR);
    const from = text === 'earliest' ? text : parseCursor(namespace, text);
    if (windowSuffix !== undefined) this.#window = ReorderWindow.parse(windowSuffix);
    const target =
      rereadFrom === undefined
        ? this.#continueFrom(from)
        : this.#reread(parseCursor(namespace, rereadFrom), from as Cursor);
    await replays.run(from, target, this.signal);
  }

  #continueFrom(from: Cursor | 'earliest'): ReplayTarget {
    const { recipient } = this;
    const index = from === 'earliest' ? -1 : from.index;
    return {
      started: async (first, locate) => {
        if (first && index !== END_OF_DOCUMENT && index >= countMessages(first)) throw foreignCursor();
        this.hasStarted = true;
        this.started.resolve();
        const base = this.#window && (await ifStored(locate, { id: this.#window.base }));
        if (!base) this.#window = undefined;
        if (first) await recipient.deliver(first, index);
        return base ?? first;
      },
      entry: (entry) => (this.#window?.record(entry.id) === false ? undefined : recipient.deliver(entry)),
      gap: () => recipient.gap(),
      failed: (error) => recipient.end(error),
      join: () => {
        // A document that was read before is missing, so it was rolled back. It could come again as a duplicate.
        if (this.#window?.isComplete === false) recipient.gap();
        if (!this.signal.aborted) recipient.join();
      },
    };
  }

  /** Delivers the messages from `first` to `last`. If `first` is no longer stored, it delivers only `last`. */
  #reread(first: Cursor, last: Cursor): ReplayTarget {
    const { recipient } = this;
    let lastEntry: Entry;
    const finish = (afterIndex: number): void => {
      void recipient.deliver(lastEntry, afterIndex, last.index);
      recipient.end();
    };
    return {
      started: async (entry, locate) => {
        lastEntry = entry!;
        const start = first.id === last.id ? undefined : await ifStored(locate, first);
        if (start) await recipient.deliver(start, first.index - 1);
        else finish((first.id === last.id ? first : last).index - 1);
        return start;
      },
      entry: (entry) => (entry.id === last.id ? finish(-1) : recipient.deliver(entry)),
      gap: () => recipient.gap(),
      failed: (error) => recipient.end(error),
      // This member of the replica set has stored `last` before `first`.
      join: () => finish(-1),
    };
  }
}

function ifStored(locate: Locate, position: Parameters<Locate>[0]): ReturnType<Locate> {
  return locate(position).catch((error: unknown) => {
    if (isExpired(error)) return undefined;
    throw error;
  });
}
