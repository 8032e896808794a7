import { pagesOf } from '../base/collections';
import { tooLarge, toStored } from '../payload/encode';
import type { QueueContext } from './context';
import { type Claimed, PROGRESS_TOPIC } from './job-document';
import { type AttemptNotes, workerTransition } from './transitions';

export const MAX_PROGRESS_BYTES = 64 * 1024;
/** Values that follow each other faster share a write. The first never waits. */
const INTERVAL_MS = 100;
const WRITE_SIZE = 100;

/** Stores the latest progress of a worker's running jobs. */
export class ProgressWriter {
  readonly #latest = new WeakMap<Claimed, AttemptNotes>();
  readonly #unwritten = new Set<Claimed>();
  #isWriting = false;

  constructor(
    private readonly context: QueueContext,
    private readonly onError: (error: unknown) => void,
  ) {}

  report(claim: Claimed, value: unknown): void {
    const encoded = this.context.bus.codec.encode(value, 'progress');
    if (encoded.bytes > MAX_PROGRESS_BYTES) throw tooLarge('progress', '64 KiB');
    const progressCount = ((this.#latest.get(claim) ?? claim.doc).progressCount ?? 0) + 1;
    this.#latest.set(claim, { progress: toStored(encoded), progressCount });
    this.#unwritten.add(claim);
    if (!this.#isWriting) void this.#drain();
  }

  /** The fields to store with the end of the attempt, so that the last value is never lost. */
  last(claim: Claimed): AttemptNotes | undefined {
    this.#unwritten.delete(claim);
    return this.#latest.get(claim);
  }

  /** Unlike a `Batcher`, it begins in the caller's own tick, since a handler often reports progress and then blocks. */
  async #drain(): Promise<void> {
    this.#isWriting = true;
    while (this.#unwritten.size > 0) {
      const all = [...this.#unwritten];
      this.#unwritten.clear();
      for (const page of pagesOf(all, WRITE_SIZE)) await this.#write(page).catch(this.onError);
      await this.context.time.pause(INTERVAL_MS);
    }
    this.#isWriting = false;
  }

  async #write(claims: Claimed[]): Promise<void> {
    const changes = claims.map((claim) => ({
      ids: [claim.doc._id],
      where: { lease: claim.token },
      transition: workerTransition(claim.doc, { type: 'progress', notes: this.#latest.get(claim)! }),
    }));
    // A commit would need another turn of the event loop.
    await this.context.store.table.change(changes, { noTransaction: true });
    const ids = claims.map(({ doc }) => doc._id);
    this.context.notifier.send(PROGRESS_TOPIC, ids);
  }
}
