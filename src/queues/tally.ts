import { deferred, type Deferred } from '../base/async';

/** Counts work that is under way, for those who wait until there is none. */
export class Tally {
  #count = 0;
  #idle: Deferred<void> | undefined;

  begin(): void {
    this.#count++;
  }

  end(): void {
    if (--this.#count > 0) return;
    this.#idle?.resolve();
    this.#idle = undefined;
  }

  async idle(): Promise<void> {
    if (this.#count > 0) await (this.#idle ??= deferred()).promise;
  }
}
