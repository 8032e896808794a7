import { afterMicrotasks } from './async';

interface Waiting<Item, Result> {
  item: Item;
  resolve: (result: Result) => void;
  reject: (error: unknown) => void;
}

interface BatcherOptions {
  /** @default 1_000 */
  maxItems?: number;
  /** Whether one item may have failed the whole run, before it had any effect. Each is then run alone. */
  isItemFault?: (error: unknown) => boolean;
}

/** Group commit: one run is in flight, and what is added meanwhile goes into the next, with no timer. */
export class Batcher<Item, Result> {
  #waiting: Waiting<Item, Result>[] = [];
  #draining: Promise<void> | undefined;

  /** `run` returns one result for each item. A result that is a rejected promise fails that item alone. */
  constructor(
    private readonly run: (items: Item[]) => Promise<(Result | Promise<Result>)[]>,
    private readonly options: BatcherOptions = {},
  ) {}

  add(item: Item): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.#waiting.push({ item, resolve, reject });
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
      await this.#settle(this.#waiting.splice(0, this.options.maxItems ?? 1000));
    } while (this.#waiting.length > 0);
    this.#draining = undefined;
  }

  async #settle(batch: Waiting<Item, Result>[]): Promise<void> {
    try {
      const results = await this.run(batch.map(({ item }) => item));
      batch.forEach(({ resolve }, index) => resolve(results[index] as Result));
    } catch (error) {
      if (batch.length > 1 && this.options.isItemFault?.(error)) for (const each of batch) await this.#settle([each]);
      else for (const { reject } of batch) reject(error);
    }
  }
}
