import type { Channel } from './channel';
import type { ChannelDocument } from './format';
import type { Entry } from './transport';

/**
 * Restoring a backup drops the collection and inserts its documents again. They look new, except that they were
 * published before the drop. This class recognises them for one reader, so that they are not delivered again.
 */
export class RestoreDetector {
  #collectionId: string | undefined;
  /** The latest publish time that the reader has read. */
  #latestReadAt = -Infinity;
  /** The value of `#latestReadAt` when the collection was last replaced. */
  #replacedAt = -Infinity;

  constructor(private readonly channel: Channel) {}

  /** The channel must be open. Messages up to `time` count as read. */
  start(time: number | undefined): void {
    this.#collectionId = this.channel.collectionId;
    this.#latestReadAt = time ?? -Infinity;
  }

  /** Call it for each entry in order. */
  isRestored(entry: Entry): boolean {
    const time = publishTimeOf(entry);
    if (time === undefined) return false;
    // A capped reader knows the documents of that last millisecond by their ids.
    if (this.channel.transportName === 'capped' ? time < this.#replacedAt : time <= this.#replacedAt) return true;
    // A writer whose clock is ahead must not make later messages look old.
    if (time > this.#latestReadAt) this.#latestReadAt = Math.min(time, this.channel.database.clock.after(1));
    return false;
  }

  /** A change stream reports a drop in order. A capped reader has already opened the new collection at its gap. */
  gap(): void {
    const { transportName, collectionId } = this.channel;
    if (transportName === 'change-stream' || collectionId !== this.#collectionId) this.#replacedAt = this.#latestReadAt;
    this.#collectionId = collectionId;
  }
}

export function publishTimeOf(entry: Entry | undefined): number | undefined {
  const { v, at }: ChannelDocument = entry?.document ?? {};
  // Without a version, `at` is another writer's own field.
  return v === undefined ? undefined : at?.getTime?.();
}
