import type { Collection, Db, Document } from 'mongodb';
import { collectionOf } from '../../database/database';
import type { AgendaJob, Handover } from './agenda-job';

export const DEFAULT_COLLECTION = 'agendaJobs';
const BATCH_SIZE = 100;

/**
 * Agenda's collection. Each write applies only if Agenda and other importers have not changed the job's state since it
 * was read, and resolves with the document as it then is, or with null if they have.
 */
export class AgendaCollection {
  readonly #jobs: Collection;

  constructor(db: Db, name: string) {
    this.#jobs = collectionOf(db, name);
  }

  async *batches(): AsyncGenerator<AgendaJob[]> {
    const cursor = this.#jobs.find<AgendaJob>({}, { sort: { _id: 1 }, batchSize: BATCH_SIZE });
    let batch: AgendaJob[] = [];
    for await (const job of cursor) {
      batch.push(job);
      // One reply at a time, which bounds the bytes as well as the count.
      if (cursor.bufferedCount() > 0) continue;
      yield batch;
      batch = [];
    }
  }

  read({ _id }: AgendaJob): Promise<AgendaJob | null> {
    return this.#jobs.findOne<AgendaJob>(equalTo({ _id }));
  }

  /** The job of `agenda.every` gets a key that the application can write in its code. Any other is known by its id. */
  async keyOf({ _id, name, type }: AgendaJob): Promise<string> {
    const { collectionName } = this.#jobs;
    const prefix = collectionName === DEFAULT_COLLECTION ? 'agenda' : collectionName;
    // Processes that call `every` at the same moment can each insert one.
    const options = { sort: { _id: 1 }, projection: { _id: 1 } } as const;
    const first = type === 'single' ? await this.#jobs.findOne(equalTo({ name, type }), options) : null;
    return first && String(first._id) === String(_id) ? `${prefix}:${name}` : `${prefix}-id:${String(_id)}`;
  }

  /**
   * Agenda locks a job with one atomic update, which skips disabled jobs. So either that update comes first and this one
   * finds the lock, or Agenda never starts the run. `nextRunAt` is cleared too, because Agenda 6 resets `disabled`.
   */
  take(job: AgendaJob, imported: Handover): Promise<AgendaJob | null> {
    const { lockedAt, nextRunAt, lastRunAt, disabled } = job;
    const $set = { disabled: true, nextRunAt: null, lockedAt: null, imported };
    return this.#update(job, { $set }, { lockedAt, nextRunAt, lastRunAt, disabled });
  }

  /** Undoes `take`. */
  giveBack(job: AgendaJob, { nextRunAt, disabled }: Handover): Promise<AgendaJob | null> {
    return this.#update(job, { $set: { nextRunAt, disabled }, $unset: { imported: true } });
  }

  record(job: AgendaJob, imported: Handover): Promise<AgendaJob | null> {
    return this.#update(job, { $set: { imported } });
  }

  async #update({ _id, imported }: AgendaJob, update: Document, unchanged: Document = {}): Promise<AgendaJob | null> {
    const filter = equalTo({ _id, 'imported.round': imported?.round, 'imported.step': imported?.step, ...unchanged });
    // A failover must not undo a write on whose strength the job has run here.
    const options = { returnDocument: 'after', writeConcern: { w: 'majority' } } as const;
    return (await this.#jobs.findOneAndUpdate(filter, update, options)) as AgendaJob | null;
  }
}

function equalTo(fields: Document): Document {
  return Object.fromEntries(
    Object.entries(fields).map(([field, value]) => [field, { $eq: (value as unknown) ?? null }]),
  );
}
