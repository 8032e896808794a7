import { toError } from '../base/errors';
import type { Reporter } from '../base/reporter';
import type { Update } from '../leases/claim';
import type { Table } from '../leases/table';
import type { Codec } from '../payload/codec';
import { fromStored, MAX_PAYLOAD_BYTES, tooLarge, toStored } from '../payload/encode';
import { textOf } from './failures';
import type { JobDocument } from './job-document';

/** The time of the claim stands for that of the start, unless it is further off than this. */
const LATE_START_MS = 25;

export interface DoneServices {
  jobs: Table<JobDocument>;
  codec: Codec;
  reporter: Reporter;
  retentionMs: number;
}

/** Makes the updates that record jobs as done. */
export class DoneOutcomes {
  #at = 0;
  /** Jobs that end in the same millisecond with no result share an outcome, and so one statement. */
  readonly #byStart = new Map<number | undefined, Update>();

  constructor(private readonly services: DoneServices) {}

  of(doc: JobDocument, result: unknown, tookMs: number): { outcome: Update; bytes: number } {
    const outcome = this.#shared(doc, tookMs);
    if (result === undefined) return { outcome, bytes: 0 };
    try {
      const encoded = this.services.codec.encode(result, 'result');
      const { bytes } = encoded;
      if (bytes + fromStored(doc.payload).bytes > MAX_PAYLOAD_BYTES)
        throw tooLarge('result, with the payload,', '15 MiB');
      return { outcome: { ...outcome, $set: { ...outcome.$set, result: toStored(encoded) } }, bytes };
    } catch (error) {
      return { outcome: this.withoutResult(doc, outcome, error), bytes: 0 };
    }
  }

  /** The work is done. Were the job dead, an operator would have it done again. */
  withoutResult(doc: JobDocument, { $set, $unset }: Update, cause: unknown): Update {
    const reason = textOf(toError(cause));
    this.services.reporter.warn(
      `A job in the queue ${JSON.stringify(doc.queue)} is done, but its result cannot be stored: ${reason}`,
    );
    const error = `The job is done, but its result could not be stored: ${reason}`;
    return { $set: { ...$set, result: undefined, error }, $unset: { ...$unset, error: undefined } };
  }

  #shared({ startedAt: claimedAt }: JobDocument, tookMs: number): Update {
    const at = this.services.jobs.database.clock.now();
    if (at !== this.#at) this.#byStart.clear();
    this.#at = at;
    const began = at - Math.floor(tookMs);
    const start = began - claimedAt!.getTime() > LATE_START_MS ? began : undefined;
    let outcome = this.#byStart.get(start);
    if (!outcome) {
      const $set = { state: 'done', finishedAt: new Date(at), expiresAt: new Date(at + this.services.retentionMs) };
      if (start !== undefined) Object.assign($set, { startedAt: new Date(start) });
      this.#byStart.set(start, (outcome = { $set, $unset: { due: true, error: true, front: true, ahead: true } }));
    }
    return outcome;
  }
}
