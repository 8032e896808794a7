import { ignore } from '../base/async';
import { toError } from '../base/errors';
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
    const inserted = await insertJobs(table, rest).catch((error: unknown) => {
      if (rest === docs) throw error;
      return rest.map(() => toError(error));
    });
    /** By the id of the job that has their key. */
    const waiting = new Map<string, JobDocument[]>();
    for (const [index, doc] of rest.entries()) {
      const id = inserted[index]!;
      outcomes.set(doc, id);
      if (replacing.has(doc) && typeof id === 'string' && id !== doc._id && !waiting.get(id)?.push(doc))
        waiting.set(id, [doc]);
    }
    if (waiting.size === 0) break;
    try {
      await replace(table, waiting, replaced);
      await table.apply([...waiting.keys()], storeTransition({ type: 'freeKey' }));
      rest = [...waiting.values()].flat();
    } catch (error) {
      // The other jobs of this write are stored.
      for (const doc of [...waiting.values()].flat()) outcomes.set(doc, toError(error));
      break;
    }
  }
  return { inserted: docs.map((doc) => outcomes.get(doc)!), replaced };
}

/** Gives each job the last of its replacements. Those that had not started move from `waiting` to `replaced`. */
async function replace(
  table: Table<JobDocument>,
  waiting: Map<string, JobDocument[]>,
  replaced: Replaced[],
): Promise<void> {
  const changes = [...waiting].map(([id, docs]) => ({
    ids: [id],
    transition: storeTransition({ type: 'replace', by: docs.at(-1)! }),
  }));
  // A repeat could leave its first copy on the way, which would then undo a later replacement.
  const failure = await table.change(changes, { once: true }).then(ignore, toError);
  if (failure && table.session) throw failure;
  const projection = { queue: 1, group: 1, replacedBy: 1 };
  for (const job of await table.find({ _id: { $in: [...waiting.keys()] } }, { projection })) {
    if (job.replacedBy !== waiting.get(job._id)!.at(-1)!._id) continue;
    waiting.delete(job._id);
    replaced.push(job);
  }
  if (failure) throw failure;
}
