import type { Document } from 'mongodb';
import { ignore } from '../../base/async';
import { Batcher } from '../../base/batcher';
import { Semaphore } from '../../base/semaphore';
import { clearTimeout, performance, setTimeout } from '../../base/timers';
import { idFromText, idText } from '../../database/id-text';
import type { Channel, OpenChannel } from '../channel';
import { expiredCursor } from '../cursor';
import { query } from '../reader';
import { publishTimeOf, RestoreDetector } from '../restore-detector';
import { type Entry, type Follower, isOnlyTime, type Position } from '../transport';
import { DedicatedReplays, positionOf } from './dedicated-replays';
import { History } from './history';
import { SharedRead } from './shared-read';

const MAX_HISTORY_BYTES = 16 * 1024 * 1024;
const MAX_HISTORY_DOCUMENTS = 20_000;
/** How long the history is kept after the last replay. The clients of a lost server reconnect over a few seconds. */
const LINGER_MS = 5000;
const CHECK_HOLDS_MS = 1000;
const MAX_FETCHES = 4;

type From = Position | 'earliest';

/** Rejects with `CURSOR_EXPIRED` if the position is not stored. */
export type Locate = (position: Position) => Promise<Entry | undefined>;

export interface ReplayTarget {
  /**
   * Called once the starting point is known to exist. `first` is the document at that position. Resolves with the entry
   * after which to continue: `first`, or an earlier one that `locate` has found.
   */
  started(first: Entry | undefined, locate: Locate): Promise<Entry | undefined>;
  /** The replay waits for a returned promise. */
  entry(entry: Entry): Promise<void> | void;
  gap(): void;
  /** It must abort the replay's signal. */
  failed(error: Error): void;
  /** Called when the target has received exactly the documents that the live reader has begun to deliver. */
  join(): void;
}

/** Brings subscribers from a stored position up to the live reader. Those that start near the end share one read. */
export class Replays {
  #history: History | undefined;
  readonly #dedicated: DedicatedReplays;
  readonly #shared: SharedRead;
  readonly #fetches = new Semaphore(MAX_FETCHES);
  readonly #fetching = new Map<string, Promise<Document | null | undefined>>();
  #users = 0;
  /** Replays from the same position share one query for whether the first document is still stored. */
  #checked: { id: string; at: number; stored: Promise<Set<string>> } | undefined;
  #linger: NodeJS.Timeout | undefined;
  readonly #loads = new Batcher<From, Entry | undefined>((wanted) => this.#load(wanted), { maxItems: 10_000 });

  constructor(
    private readonly channel: Channel,
    private readonly live: Follower,
  ) {
    this.#dedicated = new DedicatedReplays(channel);
    this.#shared = new SharedRead(channel);
  }

  /** Call it with each entry, before the live reader delivers that. */
  record(entry: Entry): void {
    this.#history?.append(entry);
  }

  /** Call it at each gap of the live reader. */
  onLiveGap(): void {
    this.#history?.clear();
  }

  /** The live reader must be positioned. Rejects with `CURSOR_EXPIRED` if `from` is not stored. */
  async run(from: From, target: ReplayTarget, signal: AbortSignal): Promise<void> {
    const history = this.#hold(await this.channel.database.retry(() => this.channel.open()));
    try {
      let isLoaded = true;
      const locate = async (at: From): Promise<Entry | undefined> => {
        if (this.#held(at)) return this.#entryAt(at);
        isLoaded = false;
        return this.#locate(at, () => (isLoaded = true));
      };
      // If the start is only a time, the live reader may be behind it until the load has finished.
      const isInHistory = (last: Position | undefined): boolean =>
        last ? history.get(last.id) !== undefined : isLoaded && this.#reachesBackTo(from);
      if (isOnlyTime(from)) target = this.#unlessErased(from.time, target);
      let last = await locate(from)
        .then((first) => {
          target = this.#withoutRestored(publishTimeOf(first), target);
          return target.started(first, locate);
        })
        .then(positionOf);
      while (!signal.aborted) {
        if (!isInHistory(last)) {
          last = await this.#dedicated.read(last ?? from, last, isInHistory, target, signal);
          continue;
        }
        const next = last ? history.after(last.id) : history.first;
        if (!next) break;
        last = positionOf(next);
        await target.entry(next);
      }
      if (!signal.aborted) target.join();
    } finally {
      this.#release();
    }
  }

  #withoutRestored(startTime: number | undefined, target: ReplayTarget): ReplayTarget {
    const restores = new RestoreDetector(this.channel);
    restores.start(startTime);
    return {
      ...target,
      entry: (entry) => (restores.isRestored(entry) ? undefined : target.entry(entry)),
      gap: () => {
        restores.gap();
        target.gap();
      },
    };
  }

  /** The oplog keeps inserts that have expired or were reset. A replay from a time fails if it begins with one. */
  #unlessErased(time: bigint, target: ReplayTarget): ReplayTarget {
    let isChecked = false;
    const check = async (entry: Entry): Promise<void> => {
      if (this.#checked?.id !== entry.id || performance.now() - this.#checked.at > CHECK_HOLDS_MS) {
        this.#checked = { id: entry.id, at: performance.now(), stored: this.#storedIds([entry.id]) };
      }
      if ((await this.#checked.stored).size === 0) return target.failed(expiredCursor());
      isChecked = true;
      await target.entry(entry);
    };
    return {
      ...target,
      entry: (entry) => (entry.time! <= time ? undefined : isChecked ? target.entry(entry) : check(entry)),
    };
  }

  /** If the shared read lags, the replay starts with its own cursor and joins the history later. */
  #locate(from: From, onLoaded: () => void): Promise<Entry | undefined> {
    this.#users++;
    const loaded = this.#loads.add(from).finally(() => this.#release());
    loaded.then(onLoaded, ignore);
    return this.#shared.unlessLagging(loaded, async () =>
      from === 'earliest' || isOnlyTime(from) ? undefined : this.#fetch(from),
    );
  }

  #held(from: From): boolean {
    if (isOnlyTime(from) && !this.live.hasRead({ ...from, document: {} })) return false;
    return this.#entryAt(from) !== undefined || this.#reachesBackTo(from);
  }

  #entryAt(from: From): Entry | undefined {
    if (from === 'earliest') return undefined;
    return isOnlyTime(from) ? this.#history!.at(from.time) : this.#history!.get(from.id);
  }

  /** Whether the history has everything after `'earliest'`, or after a start that is only a time. */
  #reachesBackTo(from: From): boolean {
    const { complete, since = Infinity } = this.#history!;
    return from === 'earliest' ? complete : isOnlyTime(from) && since <= from.time;
  }

  #hold({ size, max }: OpenChannel): History {
    this.#users++;
    clearTimeout(this.#linger);
    // Keep at most half of the channel, so that everything in the history is also still stored.
    const maxBytes = Math.min(MAX_HISTORY_BYTES, size / 2);
    return (this.#history ??= new History({ maxBytes, maxDocuments: Math.min(MAX_HISTORY_DOCUMENTS, max / 2) }));
  }

  #release(): void {
    if (--this.#users === 0) this.#linger = setTimeout(() => (this.#history = undefined), LINGER_MS).unref();
  }

  /** Extends the history towards the wanted positions, and returns the entry of each. */
  async #load(wanted: From[]): Promise<(Entry | undefined | Promise<Entry>)[]> {
    const history = this.#history!;
    const missing = wanted.filter((from) => !this.#held(from));
    const stored = await this.#storedIds(
      missing.flatMap((from) => (from === 'earliest' || isOnlyTime(from) ? [] : from.id)),
    );
    const reachable = missing.filter((from) => from === 'earliest' || isOnlyTime(from) || stored.has(from.id));
    // The read must cover the live reader's position too, to show that this reader has nothing older left to deliver.
    if (reachable.some(isOnlyTime) && this.live.position) reachable.push(this.live.position);

    let unread: Entry[] = [];
    if (reachable.length > 0) {
      const request = {
        ...history.limits,
        wanted: reachable,
        minDocuments: Math.max(64, 2 * history.length),
        until: latestTime(this.live.position, reachable),
      };
      const { losses } = history;
      const recent = await this.#shared.read(request);
      unread = history.prepend(recent, (entry) => this.live.hasRead(entry), losses);
    }
    const ahead = new Set(unread.map(({ id }) => id));
    return wanted.map((from) => {
      if (from === 'earliest') return undefined;
      if (isOnlyTime(from)) {
        const awaited = unread.findLast(({ time }) => time! <= from.time);
        return awaited ? history.whenAppended(awaited.id).then(() => awaited) : history.at(from.time);
      }
      // The cursor comes from a process whose reader is ahead of ours.
      if (ahead.has(from.id))
        return history.whenAppended(from.id).then(() => history.get(from.id) ?? this.#fetch(from));
      return history.get(from.id) ?? this.#fetch(from, stored.has(from.id) || !missing.includes(from));
    });
  }

  async #storedIds(ids: string[]): Promise<Set<string>> {
    if (ids.length === 0) return new Set();
    const found = await query(this.channel, ({ collection, ObjectId }) => {
      const $in = [...new Set(ids)].map((id) => idFromText(id, ObjectId));
      return collection.find({ _id: { $in } }, { projection: { _id: 1 }, batchSize: $in.length + 1 }).toArray();
    });
    return new Set(found.map(({ _id }) => idText(_id)));
  }

  /** Replays from one document share one copy of it. */
  async #fetch({ id, time }: Position, mayExist = true): Promise<Entry> {
    if (!mayExist) throw expiredCursor();
    let fetching = this.#fetching.get(id);
    if (!fetching) {
      fetching = this.#fetches
        .use(() =>
          query(this.channel, ({ collection, ObjectId }) => collection.findOne({ _id: idFromText(id, ObjectId) })),
        )
        .finally(() => this.#fetching.delete(id));
      this.#fetching.set(id, fetching);
    }
    const document = await fetching;
    if (!document) throw expiredCursor();
    return { id, time, document };
  }
}

/** Where the shared read can stop. The live reader delivers what comes after its own and the wanted positions. */
function latestTime(live: Position | undefined, wanted: From[]): bigint | undefined {
  const times = wanted.map((from) => (from === 'earliest' ? 0n : (from.time ?? 0n)));
  return live?.time && times.reduce((latest, time) => (time > latest ? time : latest), live.time);
}
