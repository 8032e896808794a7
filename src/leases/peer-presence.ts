import { performance } from '../base/timers';

/** How long other processes have to answer a call, before signals are withheld. */
const ANSWER_MS = 1000;
/** After so long with no signal, the others may be gone. */
const SILENCE_MS = 5 * 60_000;
const MAX_TOPICS = 10_000;

/** Which topics other processes listen to. A signal on any other need not be written. */
export class PeerPresence {
  /** By `performance.now()`. */
  #calledAt = Infinity;
  #heardAt: number | undefined;
  #topics: Set<unknown> | 'all' = new Set();

  /** `call` asks every listening process to answer with its topics. */
  constructor(private readonly call: () => void) {}

  /** It must be called once our own listening has begun, and whenever answers may have been missed. */
  callAgain(): void {
    this.#calledAt = performance.now();
    this.#heardAt = undefined;
    this.#topics = new Set();
    this.call();
  }

  heard(topics: unknown[] | 'all'): void {
    this.#heardAt = performance.now();
    if (topics === 'all' || this.#topics === 'all' || this.#topics.size > MAX_TOPICS) this.#topics = 'all';
    else for (const topic of topics) this.#topics.add(topic);
  }

  mayListenTo(topic: string): boolean {
    const now = performance.now();
    if (this.#heardAt !== undefined && now - this.#heardAt > SILENCE_MS) this.callAgain();
    return this.#topics === 'all' || this.#topics.has(topic) || now - this.#calledAt <= ANSWER_MS;
  }
}
