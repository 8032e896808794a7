import { HEAP_SHARE } from '../base/heap';
import { estimateMemory } from '../payload/estimate-memory';

/** The memory of one entry in a buffer, without its payload. A replay also creates its own message objects. */
const SLOT_BYTES = 24;
const REPLAYED_SLOT_BYTES = 200;

/** A message or document that buffers keep in memory. It counts once, however many buffers hold it. */
export interface Allocation {
  bytes: number;
  slotBytes: number;
  holders: number;
}

export interface TrackedQueue {
  /** The bytes of its allocations, whether or not other buffers hold them too. */
  readonly heldBytes: number;
  /** Releases all its allocations. */
  evictAll(): void;
}

/** Limits the memory of all iterator buffers in this process. Past the limit, those behind the longest are emptied. */
class BufferMemory {
  #bytes = 0;
  /** In the order in which they fell behind. */
  readonly #queues = new Set<TrackedQueue>();
  #latest: { origin: object; allocation: Allocation } | undefined;
  readonly #replayed = new WeakMap<object, Allocation>();

  /** A live message goes to all its subscribers before the next one does, so remembering the latest is enough. */
  liveAllocation(origin: object): Allocation {
    if (this.#latest?.origin !== origin)
      this.#latest = { origin, allocation: { bytes: estimateMemory(origin), slotBytes: SLOT_BYTES, holders: 0 } };
    return this.#latest.allocation;
  }

  replayedAllocation(origin: object): Allocation {
    let allocation = this.#replayed.get(origin);
    if (!allocation)
      this.#replayed.set(
        origin,
        (allocation = { bytes: estimateMemory(origin), slotBytes: REPLAYED_SLOT_BYTES, holders: 0 }),
      );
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

  /** Frees a quarter of the limit, so that it rarely runs. It spares buffers below the average size if it can. */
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
