import { describe } from '../base/checks';
import type { Codec } from '../payload/codec';
import { type JobDocument, resultOf } from './job-document';
import { type Fields, type JobStore, VISIBLE } from './store';
import type { DependencyResult } from './types';

/** Says why a job can never get the result of its dependency `id`, if that is so. `found` is missing if that is gone. */
export function obstacleOf(
  id: string,
  found: Fields<'state' | 'queue' | 'topic' | 'removed' | 'cancelled'> | undefined,
): string | undefined {
  if (!found || found.removed) return `Job ${id}, which this job depends on, was removed.`;
  if (found.state !== 'dead') return undefined;
  return (
    `Job ${id} (${describe(found.topic)} in the queue ${describe(found.queue)}), which this job depends on, ` +
    `${found.cancelled ? 'was cancelled' : 'is dead'}. Retry that job, and then this one.`
  );
}

/** The results of a job's dependencies, in its order. If one has been lost, `onLost` gets the error that it rejects with. */
export async function readResults(
  store: JobStore,
  codec: Codec,
  { dependsOn = [] }: JobDocument,
  onLost: (error: Error) => void,
): Promise<DependencyResult[]> {
  if (dependsOn.length === 0) return [];
  const projection = { queue: 1, topic: 1, state: 1, result: 1, error: 1 };
  const found = await store.table.scan<JobDocument>(
    (jobs, options) => jobs.find({ _id: { $in: dependsOn }, ...VISIBLE }, { ...options, projection }),
    { what: 'results', fix: 'Let each job store its large result elsewhere, and return its id' },
  );
  const byId = new Map(found.map((job) => [job._id, job]));
  return dependsOn.map((id) => {
    const job = byId.get(id);
    if (job?.state === 'done' && job.error === undefined) return { id, topic: job.topic, result: resultOf(job, codec) };
    const error = new Error(
      obstacleOf(id, job) ?? `Job ${id}, which this job depends on, has no result. ${job?.error ?? 'It is not done.'}`,
    );
    onLost(error);
    throw error;
  });
}
