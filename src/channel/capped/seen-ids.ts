const KEEP = 4096;
const OLDEST_IDS = 64;

/** The ids of the latest documents that a reader has passed, oldest first. */
export class SeenIds {
  #order: string[] = [];
  #ids = new Set<string>();
  /** Documents that were passed and then rolled back all together. Their writers may store them again. */
  #rolledBack = new Set<string>();
  /** Whether older documents were passed too, which are not remembered. */
  partial = false;

  get ids(): readonly string[] {
    return this.#order;
  }

  has(id: string): boolean {
    return this.#ids.has(id) || this.#rolledBack.has(id);
  }

  /** Returns false if the id is known already. */
  add(id: string): boolean {
    if (this.#ids.has(id)) return false;
    this.#ids.add(id);
    if (this.#order.push(id) >= 2 * KEEP) {
      for (const old of this.#order.splice(0, KEEP)) this.#ids.delete(old);
      this.partial = true;
    }
    return this.#rolledBack.size === 0 || !this.#rolledBack.delete(id);
  }

  /** Starts again from these ids, which the server holds, in place of those that it has lost. */
  restart(ids: string[], partial: boolean): void {
    this.#rolledBack = this.#ids;
    this.#order = ids;
    this.#ids = new Set(ids);
    this.partial = partial;
  }

  /** Ids at the edge of memory. A search that went further back would take passed documents for new ones. */
  oldestIds(): Set<string> {
    return new Set(this.partial ? this.#order.slice(0, OLDEST_IDS) : []);
  }
}
