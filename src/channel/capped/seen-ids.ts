const KEEP = 4096;
const OLDEST_IDS = 64;

/** The ids of the latest documents that a reader has read, oldest first. */
export class SeenIds {
  #order: string[] = [];
  #ids = new Set<string>();
  /** Ids that were read and then all rolled back. Their writers may store them again. */
  #rolledBack = new Set<string>();
  /** Whether the reader has also read older documents, whose ids are no longer remembered. */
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

  /** Replaces the remembered ids, which the server has lost, with these, which it holds. */
  restart(ids: string[], partial: boolean): void {
    this.#rolledBack = this.#ids;
    this.#order = ids;
    this.#ids = new Set(ids);
    this.partial = partial;
  }

  /** The oldest remembered ids. A search must stop there, or it would treat older documents as unread. */
  oldestIds(): Set<string> {
    return new Set(this.partial ? this.#order.slice(0, OLDEST_IDS) : []);
  }
}
