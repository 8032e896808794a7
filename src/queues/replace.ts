import { ignore } from '../base/async';
import { groupBy } from '../base/collections';
import { toError } from '../base/errors';
import { insertJobs, type Inserted } from './insert';
import type { Fields, JobDocument } from './job-document';
import type { JobStore } from './store';
import { storeTransition } from './transitions';

/** As `insertJobs`. Where the key of a job in `replacing` is taken, it replaces that job, or else takes the key from it. */
export async function insertOrReplace(
  store: JobStore,
  docs: JobDocument[],
  replacing: Set<JobDocument>,
): Promise<{ inserted: Inserted[]; replaced: Fields<'queue' | 'group'>[] }> {
  const { table } = store;
  const outcomes = await insertJobs(table, docs);
  const isTaken = (doc: JobDocument): boolean => typeof outcomes.get(doc) === 'string' && outcomes.get(doc) !== doc._id;
  const replaced: Fields<'queue' | 'group'>[] = [];
  let rest = [...replacing].filter(isTaken);
  try {
    while (rest.length > 0) {
      /** By the id of the job that has their key. It gets the last of them. */
      const waiting = groupBy(rest, (doc) => outcomes.get(doc) as string);
      const changes = [...waiting].map(([id, some]) => ({
        ids: [id],
        transition: storeTransition({ type: 'replace', by: some.at(-1)! }),
      }));
      // A retry could leave its first copy on the way, which would then undo a later replacement.
      const failure = await table.change(changes, { once: true }).then(ignore, toError);
      if (failure && table.session) throw failure;
      for (const job of await store.byIds([...waiting.keys()], ['queue', 'group', 'replacedBy'])) {
        if (job.replacedBy !== waiting.get(job._id)!.at(-1)!._id) continue;
        waiting.delete(job._id);
        replaced.push(job);
      }
      rest = [...waiting.values()].flat();
      if (failure) throw failure;
      // These have started, so they give up their keys.
      await store.apply([...waiting.keys()], { type: 'freeKey' });
      for (const [doc, outcome] of await insertJobs(table, rest)) outcomes.set(doc, outcome);
      rest = rest.filter(isTaken);
    }
  } catch (error) {
    // The other jobs of this write are stored.
    for (const doc of rest) outcomes.set(doc, toError(error));
  }
  return { inserted: docs.map((doc) => outcomes.get(doc)!), replaced };
}
