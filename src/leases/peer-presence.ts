import { performance } from '../base/timers';

/** How long other processes have to answer a call, before signals are withheld. */
const ANSWER_MS = 1000;
/** After so long with no signal, the others may be gone. */
const SILENCE_MS = 5 * 60_000;

/** Whether any other process listens to signals. One that is alone need not write them. */
export class PeerPresence {
  /** By `performance.now()`. */
  #calledAt = Infinity;
  #heardAt: number | undefined;

  /** `call` asks every listening process to answer. */
  constructor(private readonly call: () => void) {}

  /** It must be called once our own listening has begun, and whenever answers may have been missed. */
  callAgain(): void {
    this.#calledAt = performance.now();
    this.#heardAt = undefined;
    this.call();
  }

  heard(): void {
    this.#heardAt = performance.now();
  }

  isAlone(): boolean {
    const now = performance.now();
    if (this.#heardAt !== undefined && now - this.#heardAt > SILENCE_MS) this.callAgain();
    return this.#heardAt === undefined && now - this.#calledAt > ANSWER_MS;
  }
}
