/** When a poller's next work is due, by the database's clock, and which document that is if there is only one. */
export class NextDue {
  #lone: { id: string; due: number } | undefined;
  /** The earliest time of all the others. */
  #others = Infinity;

  get time(): number {
    return Math.min(this.#others, this.#lone?.due ?? Infinity);
  }

  /** Returns whether that is news. */
  add(due: number, id?: string): boolean {
    const lone = this.#lone;
    // A query that began before a change may bring an older, and later, time of the same document.
    if (!(due < this.#others) || (lone && lone.id === id && due >= lone.due)) return false;
    const other = lone?.id === id ? undefined : lone;
    if (id === undefined || (other && other.due <= due)) this.#others = due;
    else [this.#lone, this.#others] = [{ id, due }, Math.min(this.#others, other?.due ?? Infinity)];
    return true;
  }

  /** The id of the only document that is due at `now`. */
  loneAt(now: number): string | undefined {
    return this.#lone && this.#lone.due <= now && this.#others > now ? this.#lone.id : undefined;
  }

  forgetLone(): void {
    this.#lone = undefined;
  }

  clear(): void {
    [this.#lone, this.#others] = [undefined, Infinity];
  }
}
