import { afterMicrotasks } from './async';
import { isOurError } from './errors';
import { Fifo } from './fifo';

interface Waiting<Item, Result> {
  item: Item;
  /** The number of runs that had begun when it was added. */
  runs: number;
  resolve: (result: Result) => void;
  reject: (error: unknown) => void;
}

interface BatcherOptions<Item> {
  /** @default 1_000 */
  maxItems?: number;
  /** Measures an item. A batch stays under `maxBytes`, unless it has only one item. */
  bytesOf?: (item: Item) => number;
  maxBytes?: number;
  /** Lanes take turns, so that a backlog in one does not hold up the others. Order is kept within a lane. */
  laneOf?: (item: Item) => string;
  /**
   * Whether a single item may have caused this error, before the batch had any effect. If so, each item is run alone.
   */
  isItemFault?: (error: unknown) => boolean;
}

/** Runs one batch at a time. Items that are added meanwhile form the next batch, with no timer. */
export class Batcher<Item, Result = void> {
  readonly #lanes = new Map<string, Fifo<Waiting<Item, Result>>>();
  #runs = 0;
  #draining: Promise<void> | undefined;

  /** `run` returns one result for each item, or nothing. A result that is a rejected promise fails that item alone. */
  constructor(
    private readonly run: (items: Item[]) => Promise<(Result | Promise<Result>)[] | void>,
    private readonly options: BatcherOptions<Item> = {},
  ) {}

  add(item: Item): Promise<Result> {
    return new Promise((resolve, reject) => {
      const name = this.options.laneOf?.(item) ?? '';
      let lane = this.#lanes.get(name);
      if (!lane) this.#lanes.set(name, (lane = new Fifo()));
      lane.push({ item, runs: this.#runs, resolve, reject });
      this.#draining ??= this.#drain();
    });
  }

  /** Resolves when nothing is waiting or in flight. */
  async idle(): Promise<void> {
    await this.#draining;
  }

  async #drain(): Promise<void> {
    do {
      await afterMicrotasks();
      this.#runs++;
      await this.#settle(this.#take());
    } while (this.#lanes.size > 0);
    this.#draining = undefined;
  }

  #take(): Waiting<Item, Result>[] {
    const { maxItems = 1000, maxBytes = Infinity, bytesOf } = this.options;
    const batch: Waiting<Item, Result>[] = [];
    let bytes = 0;
    // A lane that has had its turn is moved to the end of the map, where this loop reaches it again.
    for (const [name, lane] of this.#lanes) {
      do {
        bytes += bytesOf?.(lane.peek()!.item) ?? 0;
        if (batch.length === maxItems || (bytes > maxBytes && batch.length > 0)) return batch;
        batch.push(lane.shift()!);
      } while (lane.length > 0 && this.#lanes.size === 1);
      this.#lanes.delete(name);
      if (lane.length > 0) this.#lanes.set(name, lane);
    }
    return batch;
  }

  async #settle(batch: Waiting<Item, Result>[]): Promise<void> {
    try {
      const results = await this.run(batch.map(({ item }) => item));
      batch.forEach(({ resolve }, index) => resolve(results?.[index] as Result));
    } catch (error) {
      if (batch.length > 1 && this.options.isItemFault?.(error)) for (const each of batch) await this.#settle([each]);
      else for (const { reject } of batch) reject(error);
      if (isOurError(error) && error.code === 'TIMEOUT') this.#failWaiting(error);
    }
  }

  /** Fails the items that waited for the whole of a batch that timed out, so that they do not wait as long again. */
  #failWaiting(error: Error): void {
    for (const [name, lane] of this.#lanes) {
      while (lane.length > 0 && lane.peek()!.runs < this.#runs) lane.shift()!.reject(error);
      if (lane.length === 0) this.#lanes.delete(name);
    }
  }
}
