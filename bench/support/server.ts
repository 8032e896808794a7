import { setTimeout as sleep } from 'node:timers/promises';
import type { MongoClient } from 'mongodb';

/** The CPU time that the primary has used so far, in microseconds. */
export async function serverCpu(client: MongoClient): Promise<number> {
  const status = await client.db('admin').command({ serverStatus: 1 });
  const { user_time_us, system_time_us } = status.extra_info as Record<string, number>;
  return user_time_us! + system_time_us!;
}

/** Resolves when every job of the queue that was due is recorded as done. */
export async function untilNoneDue(client: MongoClient, queue: string): Promise<void> {
  const filter = { queue, to: '', due: { $gte: new Date(0), $lt: new Date(Date.now() + 600_000) } };
  const jobs = client.db().collection('mubsub_jobs');
  while (await jobs.findOne(filter, { projection: { _id: 1 }, sort: { due: -1 } })) await sleep(50);
}
