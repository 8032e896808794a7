import { SeenIds } from '../channel/capped/seen-ids';
import { operationTime, timeOf } from '../channel/change-stream/changes';
import { type StreamFilter, StreamFollower } from '../channel/change-stream/follower';
import type { Attempt, Entry, Feed, Sink } from '../channel/transport';
import type { Place } from './cursor';
import { PAGE_SIZE, type Ranking } from './ranking';

/**
 * Reads what a collection holds, then follows its change stream from the time at which that began. The stream alone
 * would not do, since the oplog forgets old inserts.
 */
export class CatchUpFollower implements Feed {
  /** The last stored documents. Those that were inserted as the reading began are in the stream too. */
  readonly #seen = new SeenIds();
  #stream!: StreamFollower;
  /** When the stream takes over, if it has not yet. */
  #unread: Place | undefined;
  #storedReadAt: bigint | undefined;

  constructor(
    private readonly from: Place,
    private readonly ranking: Ranking,
    private readonly filter: StreamFilter | undefined,
  ) {}

  async start(attempt: Attempt): Promise<void> {
    const place = this.from.time === undefined ? { ...this.from, ...(await this.#findEnd(attempt)) } : this.from;
    this.#unread = place.lastStored && { ...place };
    this.#stream = new StreamFollower({ id: '', time: place.time! }, this.filter);
    await this.#stream.start(attempt);
  }

  async read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    while (this.#unread) {
      const { mark, lastStored, time } = this.#unread;
      const page = await this.ranking.page(attempt, mark, lastStored);
      for (const entry of page) {
        this.#unread.mark = entry.mark;
        this.#seen.add(entry.id);
        const placed: Entry & Place = { ...entry, time: time!, lastStored };
        await sink.entry(placed);
      }
      if (page.length < PAGE_SIZE) this.#unread = undefined;
    }
    const storedReadAt = (this.#storedReadAt ??= timeOf(await operationTime(attempt)));
    const entry = (next: Entry): Promise<void> | void =>
      next.time! <= storedReadAt && this.#seen.has(next.id) ? undefined : sink.entry(next);
    return this.#stream.read(attempt, { entry, gap: () => sink.gap() }, listening);
  }

  async #findEnd(attempt: Attempt): Promise<Place> {
    const now = await operationTime(attempt);
    return { time: timeOf(now), lastStored: await this.ranking.last(attempt) };
  }
}
