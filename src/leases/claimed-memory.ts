import { HEAP_SHARE, MIB } from '../base/heap';

/** Each holder may always have this much, so that one with large documents does not stop the others. */
const OWN_BYTES = 4 * MIB;

/** A reply that is cut short has the lowest ids, which need not be the first due. */
const READ_BYTES = 12 * MIB;

let processBytes = 0;

/** The memory of one holder's claimed documents, for those whose size is not known before they are read. */
export class ClaimedMemory {
  #bytes = 0;
  /** 1 until a document has been seen. */
  #usualBytes = 1;

  /** How many more documents like the latest fit. One always does when none is held. */
  get room(): number {
    const free = Math.max(OWN_BYTES - this.#bytes, Math.min(HEAP_SHARE / 2 - this.#bytes, HEAP_SHARE - processBytes));
    return Math.max(this.#bytes === 0 ? 1 : 0, Math.floor(free / this.#usualBytes));
  }

  /** How many to ask for in one read. */
  get readable(): number {
    return this.#usualBytes === 1 ? 1 : Math.max(1, Math.min(this.room, Math.floor(READ_BYTES / this.#usualBytes)));
  }

  hold(bytes: number): void {
    this.#bytes += bytes;
    processBytes += bytes;
    this.#usualBytes = (bytes + (this.#usualBytes === 1 ? bytes : this.#usualBytes)) / 2;
  }

  release(bytes: number): void {
    this.#bytes -= bytes;
    processBytes -= bytes;
  }
}
