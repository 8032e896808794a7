import { deferred, type Deferred } from '../base/async';
import { MIB } from '../base/heap';

const MAX_BYTES = 16 * MIB;

/** The part of the budget that one occurrence holds. */
export interface Share {
  /** Gives nothing if there is room, and then one `add` may exceed the budget. Otherwise await it, and ask again. */
  room(): Promise<void> | undefined;
  add(bytes: number): void;
  release(): void;
}

/** Bounds what sources and catch-ups have read or made, and not yet written. The one that began first may always go on. */
export class ByteBudget {
  #bytes = 0;
  readonly #held = new Map<Share, number>();
  #freed: Deferred<void> | undefined;

  share(): Share {
    const mustWait = (): boolean => this.#bytes >= MAX_BYTES && this.#held.keys().next().value !== share;
    const share: Share = {
      room: () => (mustWait() ? (this.#freed ??= deferred()).promise : undefined),
      add: (bytes) => {
        this.#held.set(share, (this.#held.get(share) ?? 0) + bytes);
        this.#bytes += bytes;
      },
      release: () => {
        this.#bytes -= this.#held.get(share) ?? 0;
        if (!this.#held.delete(share)) return;
        this.#freed?.resolve();
        this.#freed = undefined;
      },
    };
    return share;
  }
}
