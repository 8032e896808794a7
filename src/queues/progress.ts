import type { Table } from '../leases/table';
import type { Signals } from '../leases/wake-signals';
import type { Codec } from '../payload/codec';
import { tooLarge, toStored } from '../payload/encode';
import { type Claimed, type JobDocument, PROGRESS_TOPIC } from './job-document';

export const MAX_PROGRESS_BYTES = 64 * 1024;
/** Values that follow each other faster share a write. The first never waits. */
const INTERVAL_MS = 100;
const WRITE_SIZE = 100;

type Progress = Pick<JobDocument, 'progress' | 'progressCount'>;

/** Stores the latest progress of a worker's running jobs. */
export class ProgressWriter {
  readonly #latest = new WeakMap<Claimed, Progress>();
  readonly #unwritten = new Set<Claimed>();
  #isWriting = false;

  constructor(
    private readonly services: { jobs: Table<JobDocument>; signals: Signals; codec: Codec },
    private readonly onError: (error: unknown) => void,
  ) {}

  report(claim: Claimed, value: unknown): void {
    const encoded = this.services.codec.encode(value, 'progress');
    if (encoded.bytes > MAX_PROGRESS_BYTES) throw tooLarge('progress', '64 KiB');
    const progressCount = ((this.#latest.get(claim) ?? claim.doc).progressCount ?? 0) + 1;
    this.#latest.set(claim, { progress: toStored(encoded), progressCount });
    this.#unwritten.add(claim);
    if (!this.#isWriting) void this.#drain();
  }

  /** The fields to store with the end of the attempt, so that the last value is never lost. */
  last(claim: Claimed): Progress | undefined {
    this.#unwritten.delete(claim);
    return this.#latest.get(claim);
  }

  async #drain(): Promise<void> {
    this.#isWriting = true;
    while (this.#unwritten.size > 0) {
      const all = [...this.#unwritten];
      this.#unwritten.clear();
      while (all.length > 0) await this.#write(all.splice(0, WRITE_SIZE)).catch(this.onError);
      await this.services.jobs.database.time.pause(INTERVAL_MS);
    }
    this.#isWriting = false;
  }

  async #write(claims: Claimed[]): Promise<void> {
    const statements = claims.map((claim) => {
      const $set = this.#latest.get(claim)!;
      // A write that was held up must not undo a later one.
      const filter = { _id: claim.doc._id, lease: claim.token, progressCount: { $not: { $gt: $set.progressCount! } } };
      return { updateOne: { filter, update: { $set } } };
    });
    await this.services.jobs.retry((jobs) => jobs.bulkWrite(statements, { ordered: false }));
    this.services.signals.send(
      PROGRESS_TOPIC,
      claims.map(({ doc }) => doc._id),
    );
  }
}
