import { SeenIds } from '../channel/capped/seen-ids';
import { operationTime, timeOf } from '../channel/change-stream/changes';
import { type StreamFilter, StreamFollower } from '../channel/change-stream/follower';
import type { Attempt, Entry, BasicFollower, Sink } from '../channel/transport';
import type { FollowPosition } from './cursor';
import { PAGE_SIZE, type FieldOrder } from './field-order';

/**
 * Reads what a collection holds, then follows its change stream from the time at which that began. The stream alone
 * would not do, since the oplog forgets old inserts.
 */
export class CatchUpFollower implements BasicFollower {
  /** The ids of the last stored documents. Those inserted just as the reading began also appear in the stream. */
  readonly #seen = new SeenIds();
  #stream!: StreamFollower;
  /** The range of stored documents that is still to be read, before the stream takes over. */
  #unread: FollowPosition | undefined;
  #storedReadAt: bigint | undefined;

  constructor(
    private readonly from: FollowPosition,
    private readonly fieldOrder: FieldOrder,
    private readonly filter: StreamFilter | undefined,
  ) {}

  async start(attempt: Attempt): Promise<void> {
    const position = this.from.time === undefined ? { ...this.from, ...(await this.#findEnd(attempt)) } : this.from;
    this.#unread = position.lastStored && { ...position };
    this.#stream = new StreamFollower({ id: '', time: position.time! }, this.filter);
    await this.#stream.start(attempt);
  }

  async read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    while (this.#unread) {
      const { sortKey, lastStored, time } = this.#unread;
      const page = await this.fieldOrder.page(attempt, sortKey, lastStored);
      for (const entry of page) {
        this.#unread.sortKey = entry.sortKey;
        this.#seen.add(entry.id);
        const positioned: Entry & FollowPosition = { ...entry, time: time!, lastStored };
        await sink.entry(positioned);
      }
      if (page.length < PAGE_SIZE) this.#unread = undefined;
    }
    const storedReadAt = (this.#storedReadAt ??= timeOf(await operationTime(attempt)));
    const entry = (next: Entry): Promise<void> | void =>
      next.time! <= storedReadAt && this.#seen.has(next.id) ? undefined : sink.entry(next);
    return this.#stream.read(attempt, { entry, gap: () => sink.gap() }, listening);
  }

  async #findEnd(attempt: Attempt): Promise<FollowPosition> {
    const now = await operationTime(attempt);
    return { time: timeOf(now), lastStored: await this.fieldOrder.last(attempt) };
  }
}
