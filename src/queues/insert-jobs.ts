import type { ClientSession, Collection } from 'mongodb';
import { Code, codeOf, serverError } from '../database/driver-errors';
import type { JobDocument } from './job-document';

/** Safe to repeat. `existing` gains, for each job whose key is taken, the id of the job that has it. */
export async function insertOnce(
  jobs: Collection<JobDocument>,
  docs: JobDocument[],
  existing: Map<string, string>,
): Promise<void> {
  // A schedule moves on once its job is stored, so that job must outlive a crash of the server.
  const durable = docs.some(({ schedule }) => schedule) && ({ writeConcern: { w: 'majority' } } as const);
  for (let rest = docs; rest.length > 0;) {
    try {
      await jobs.insertMany(rest, { ordered: false, ...durable });
      return;
    } catch (error) {
      const failures = [
        (error as { writeErrors?: { index: number; code: number; errmsg: string }[] }).writeErrors ?? [],
      ].flat();
      if (codeOf(error) !== Code.DuplicateKey) throw error;
      // The error has the code of the first failure only.
      const other = failures.find(({ code }) => code !== Code.DuplicateKey);
      if (other) throw serverError(other);
      // Without a key, the duplicate is our own earlier try.
      const keyed = failures.map(({ index }) => rest[index]!).filter(({ key }) => key !== undefined);
      rest = await withoutStored(jobs, keyed, existing);
    }
  }
}

/** A duplicate key would abort the caller's transaction, so the keys are looked up first. */
export async function insertIn(
  session: ClientSession,
  jobs: Collection<JobDocument>,
  docs: JobDocument[],
  existing: Map<string, string>,
): Promise<void> {
  const fresh = await withoutStored(jobs, docs, existing, session);
  if (fresh.length > 0) await jobs.insertMany(fresh, { session });
}

async function withoutStored(
  jobs: Collection<JobDocument>,
  docs: JobDocument[],
  existing: Map<string, string>,
  session?: ClientSession,
): Promise<JobDocument[]> {
  const keys = docs.flatMap(({ key }) => key ?? []);
  if (keys.length === 0) return docs;
  const slotOf = ({ queue, key }: JobDocument): string => JSON.stringify([queue, key]);
  const found = await jobs.find({ key: { $in: keys } }, { projection: { queue: 1, key: 1 }, session }).toArray();
  const owners = new Map(found.map((doc) => [slotOf(doc), doc._id]));
  return docs.filter((doc) => {
    const owner = owners.get(slotOf(doc));
    if (owner) existing.set(doc._id, owner);
    return !owner;
  });
}
