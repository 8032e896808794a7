import type { Channel } from './channel';
import type { ChannelDocument } from './format';
import type { Attempt, Entry, Follower, Position, Sink, Start } from './transport';

/**
 * Follows a channel on either transport. It can be made before the channel is open.
 *
 * A restore drops the collection and inserts its documents again. They look like new ones, except that they were
 * published before the drop. This marks them as `restored`, so that they are not delivered after the gap.
 */
export class ChannelFollower implements Follower {
  #follower: Follower | undefined;
  #collectionId: string | undefined;
  /** The latest time of publishing that this follower has passed. */
  #passedAt = -Infinity;
  /** What that was when the collection was last replaced. */
  #replacedAt = -Infinity;

  constructor(
    private readonly channel: Channel,
    private readonly from: Start,
  ) {}

  get position(): Position | undefined {
    return this.#follower?.position;
  }

  get passedIds(): readonly string[] | undefined {
    return this.#follower?.passedIds;
  }

  start(attempt: Attempt): Promise<void> {
    const { channel, from } = this;
    this.#collectionId = channel.collectionId;
    if (from === 'now') this.#passedAt = channel.database.clock.now();
    return (this.#follower ??= channel.transport.follow(from)).start(attempt);
  }

  read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    const entry = (next: Entry): Promise<void> | void => sink.entry(this.#mark(next));
    const gap = (): void => {
      this.#checkReplaced();
      sink.gap();
    };
    return this.#follower!.read(attempt, { ...sink, entry, gap }, listening);
  }

  hasPassed(entry: Entry): boolean {
    return this.#follower?.hasPassed(entry) ?? false;
  }

  #mark(entry: Entry): Entry {
    const { v, at } = entry.document as ChannelDocument;
    // Without a version, `at` is another writer's own field.
    const time = v === undefined ? undefined : at?.getTime?.();
    if (time === undefined) return entry;
    // A capped reader knows the documents of that last millisecond by their ids.
    const isOld = this.channel.transportName === 'capped' ? time < this.#replacedAt : time <= this.#replacedAt;
    if (isOld) return { ...entry, restored: true };
    // A writer whose clock is ahead must not make later messages look old.
    if (time > this.#passedAt) this.#passedAt = Math.min(time, this.channel.database.clock.after(1));
    return entry;
  }

  /** A change stream reports a drop as it passes it. A capped reader has opened the new collection by the time of its gap. */
  #checkReplaced(): void {
    const { transportName, collectionId } = this.channel;
    if (transportName === 'change-stream' || collectionId !== this.#collectionId) this.#replacedAt = this.#passedAt;
    this.#collectionId = collectionId;
  }
}
