import { HEAP_SHARE } from '../base/heap';
import { weigh } from '../payload/weigh';

/** What a place in a queue costs beside its payload. A replay also makes its own message objects. */
const SLOT_BYTES = 24;
const REPLAYED_SLOT_BYTES = 200;

/** Something in memory that mailboxes hold. It counts once, however many they are. */
export interface Load {
  bytes: number;
  slotBytes: number;
  holders: number;
}

export interface Holder {
  /** Of its loads, whether or not others hold them too. */
  readonly heldBytes: number;
  /** Lets go of all its loads. */
  shed(): void;
}

/** What the mailboxes of this process hold together. Past the bound, those that have been behind longest lose theirs. */
class HeldMemory {
  #bytes = 0;
  /** In the order in which they fell behind. */
  readonly #holders = new Set<Holder>();
  #latest: { origin: object; load: Load } | undefined;
  readonly #replayed = new WeakMap<object, Load>();

  /** A live message goes to all its subscribers before the next does. */
  liveLoad(origin: object): Load {
    if (this.#latest?.origin !== origin)
      this.#latest = { origin, load: { bytes: weigh(origin), slotBytes: SLOT_BYTES, holders: 0 } };
    return this.#latest.load;
  }

  replayedLoad(origin: object): Load {
    let load = this.#replayed.get(origin);
    if (!load)
      this.#replayed.set(origin, (load = { bytes: weigh(origin), slotBytes: REPLAYED_SLOT_BYTES, holders: 0 }));
    return load;
  }

  hold(load: Load): void {
    this.#bytes += load.slotBytes + (load.holders++ === 0 ? load.bytes : 0);
    if (this.#bytes > HEAP_SHARE) this.#makeRoom();
  }

  release(load: Load): void {
    this.#bytes -= load.slotBytes + (--load.holders === 0 ? load.bytes : 0);
  }

  enter(holder: Holder): void {
    this.#holders.add(holder);
  }

  leave(holder: Holder): void {
    this.#holders.delete(holder);
  }

  /** It frees a quarter, so that it seldom runs. Those that hold less than the average are spared if that is enough. */
  #makeRoom(): void {
    const holders = [...this.#holders];
    const average = holders.reduce((sum, { heldBytes }) => sum + heldBytes, 0) / holders.length;
    for (const least of [average, 0]) {
      for (const holder of holders) {
        if (this.#bytes <= 0.75 * HEAP_SHARE) return;
        if (holder.heldBytes >= least && this.#holders.has(holder)) holder.shed();
      }
    }
  }
}

export const heldMemory = new HeldMemory();
