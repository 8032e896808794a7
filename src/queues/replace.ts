import type { Table } from '../leases/table';
import { insertJobs, type Inserted } from './insert';
import type { JobDocument } from './job-document';
import { storeTransition } from './transitions';

/** A stored job that has a new payload and time. */
export type Replaced = Pick<JobDocument, '_id' | 'queue' | 'group'>;

/** As `insertJobs`. Where the key of a job in `replacing` is taken, it replaces that job, or else takes the key from it. */
export async function insertOrReplace(
  table: Table<JobDocument>,
  docs: JobDocument[],
  replacing: Set<JobDocument>,
): Promise<{ inserted: Inserted[]; replaced: Replaced[] }> {
  const outcomes = new Map<JobDocument, Inserted>();
  const replaced: Replaced[] = [];
  for (let rest = docs; rest.length > 0;) {
    const inserted = await insertJobs(table, rest);
    /** By the id of the job that has the key. Of several calls, the last counts. */
    const replacements = new Map<string, JobDocument>();
    for (const [index, doc] of rest.entries()) {
      const outcome = inserted[index]!;
      outcomes.set(doc, outcome);
      if (replacing.has(doc) && typeof outcome === 'string' && outcome !== doc._id) replacements.set(outcome, doc);
    }
    for (const job of await replace(table, replacements)) {
      replaced.push(job);
      replacements.delete(job._id);
    }
    await table.apply([...replacements.keys()], storeTransition({ type: 'freeKey' }));
    rest = rest.filter(
      (doc) => replacing.has(doc) && replacements.has(outcomes.get(doc) as string) && outcomes.get(doc) !== doc._id,
    );
  }
  return { inserted: docs.map((doc) => outcomes.get(doc)!), replaced };
}

/** Resolves with those that had not started. */
async function replace(table: Table<JobDocument>, replacements: Map<string, JobDocument>): Promise<Replaced[]> {
  if (replacements.size === 0) return [];
  const changes = [...replacements].map(([id, by]) => ({
    ids: [id],
    transition: storeTransition({ type: 'replace', by }),
  }));
  // A repeat could leave its first copy on the way, which would then undo a later replacement.
  await table.change(changes, { once: true });
  const projection = { queue: 1, group: 1, replacedBy: 1 };
  const found = await table.find({ _id: { $in: [...replacements.keys()] } }, { projection });
  return found.filter(({ _id, replacedBy }) => replacedBy === replacements.get(_id)!._id);
}
