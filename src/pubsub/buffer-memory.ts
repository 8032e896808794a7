import { HEAP_SHARE } from '../base/heap';
import { weigh } from '../payload/weigh';

/** What a place in a queue costs beside its payload. A replay also makes its own message objects. */
const SLOT_BYTES = 24;
const REPLAYED_SLOT_BYTES = 200;

/** Something in memory that mailboxes hold. It counts once, however many they are. */
export interface Allocation {
  bytes: number;
  slotBytes: number;
  holders: number;
}

export interface TrackedQueue {
  /** Of its loads, whether or not others hold them too. */
  readonly heldBytes: number;
  /** Lets go of all its loads. */
  evictAll(): void;
}

/** What the mailboxes of this process hold together. Past the bound, those that have been behind longest lose theirs. */
class BufferMemory {
  #bytes = 0;
  /** In the order in which they fell behind. */
  readonly #queues = new Set<TrackedQueue>();
  #latest: { origin: object; allocation: Allocation } | undefined;
  readonly #replayed = new WeakMap<object, Allocation>();

  /** A live message goes to all its subscribers before the next does. */
  liveAllocation(origin: object): Allocation {
    if (this.#latest?.origin !== origin)
      this.#latest = { origin, allocation: { bytes: weigh(origin), slotBytes: SLOT_BYTES, holders: 0 } };
    return this.#latest.allocation;
  }

  replayedAllocation(origin: object): Allocation {
    let allocation = this.#replayed.get(origin);
    if (!allocation)
      this.#replayed.set(origin, (allocation = { bytes: weigh(origin), slotBytes: REPLAYED_SLOT_BYTES, holders: 0 }));
    return allocation;
  }

  hold(allocation: Allocation): void {
    this.#bytes += allocation.slotBytes + (allocation.holders++ === 0 ? allocation.bytes : 0);
    if (this.#bytes > HEAP_SHARE) this.#evict();
  }

  release(allocation: Allocation): void {
    this.#bytes -= allocation.slotBytes + (--allocation.holders === 0 ? allocation.bytes : 0);
  }

  register(queue: TrackedQueue): void {
    this.#queues.add(queue);
  }

  unregister(queue: TrackedQueue): void {
    this.#queues.delete(queue);
  }

  /** It frees a quarter, so that it seldom runs. Those that hold less than the average are spared if that is enough. */
  #evict(): void {
    const holders = [...this.#queues];
    const average = holders.reduce((sum, { heldBytes }) => sum + heldBytes, 0) / holders.length;
    for (const least of [average, 0]) {
      for (const queue of holders) {
        if (this.#bytes <= 0.75 * HEAP_SHARE) return;
        if (queue.heldBytes >= least && this.#queues.has(queue)) queue.evictAll();
      }
    }
  }
}

export const bufferMemory = new BufferMemory();
