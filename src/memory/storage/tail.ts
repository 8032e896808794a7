import type { Timer } from '../../base/time';
import { Code, serverError } from '../../database/driver-errors';
import type { Batches } from './cursor';
import type { Storage } from './storage';
import type { Store } from './store';
import type { Row } from './stored-index';

const MAX_BATCH = 1000;

/** The reads of a tailable cursor on a capped collection. */
export class Tail implements Batches<Row> {
  isOpen = true;
  #store: Store | undefined;
  /** The record that it has read or skipped last. */
  #position = 0;
  #endWait: (() => void) | undefined;

  constructor(
    private readonly storage: Storage,
    private readonly name: string,
    private readonly skip: number,
    private readonly awaitMs: number,
  ) {}

  async next(): Promise<Row[]> {
    const store = this.#store;
    if (store?.lastRecordId === this.#position && !store.isDropped) await this.#wait(store);
    return this.isOpen ? this.storage.run(this.name, (current) => this.#read(current)) : [];
  }

  close(): void {
    this.isOpen = false;
    this.#endWait?.();
  }

  #read(store: Store): Row[] {
    if (!this.#store) {
      this.#store = store;
      this.#position = store.lastRecordId - Math.max(0, store.size - this.skip);
      this.isOpen &&= store.size > 0;
    } else if (store !== this.#store || !store.at(this.#position)) {
      throw serverError({ code: Code.CappedPositionLost, errmsg: 'the position in the capped collection is gone' });
    }
    const length = Math.min(MAX_BATCH, store.lastRecordId - this.#position);
    return Array.from({ length }, () => store.at(++this.#position)!);
  }

  /** On a manual clock the reader has no deadline, so only a write has to end the wait. */
  #wait({ waiters }: Store): Promise<void> {
    const { time } = this.storage;
    return new Promise((resolve) => {
      const end = (this.#endWait = (): void => {
        waiters.delete(end);
        time.clearTimeout(timer);
        resolve();
      });
      const timer: Timer | undefined = time.isManual ? undefined : time.setTimeout(end, this.awaitMs).unref();
      waiters.add(end);
    });
  }
}
