import { randomInt, randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { JobRecord, Worker, WorkQueues } from 'graphql-mongodb-events';
import { LIMITS } from './config';

export const QUEUE = 'exports';
const TOPIC = 'internal.export';
const STEPS_PER_SECOND = 5;
const KEYS = Array.from({ length: LIMITS.exports }, (_, slot) => `export ${slot}`);

/** Works on exports, which only pretend: they take their time, and report a percentage. */
export async function workOnExports(queues: WorkQueues): Promise<Worker> {
  await queues.bind(QUEUE, TOPIC);
  return queues.work<{ seconds: number }>(
    QUEUE,
    async ({ id, payload, progress, signal }) => {
      const steps = payload.seconds * STEPS_PER_SECOND;
      // One that is taken over from another server goes on where that stopped.
      const [record] = await queues.find({ id });
      for (let step = Math.round((Number(record?.progress ?? 0) * steps) / 100); step < steps; step++) {
        await sleep(1000 / STEPS_PER_SECOND, undefined, { signal });
        progress((100 * (step + 1)) / steps);
      }
    },
    { concurrency: 4, maxAttempts: 5 },
  );
}

/**
 * Resolves with nothing if there is no room. Counting first would let requests race past the limit, so each job takes
 * one of a few keys, which a queue holds only once. That also bounds the cancelled jobs, which never expire.
 */
export async function addExport(queues: WorkQueues, seconds: number): Promise<JobRecord | undefined> {
  const tid = randomUUID();
  for (let tries = 0; tries < KEYS.length; tries++) {
    const key = await freeKey(queues);
    if (key === undefined) break;
    await queues.publish(TOPIC, { seconds }, { key, tid });
    // If another request took the key first, no job has our tid.
    const [record] = await queues.find({ tid });
    if (record) return record;
  }
  return undefined;
}

/** An unused key, or else that of the export which ended longest ago. */
async function freeKey(queues: WorkQueues): Promise<string | undefined> {
  const kept = await queues.find({ queue: QUEUE });
  const unused = KEYS.filter((key) => !kept.some((record) => record.key === key));
  if (unused.length > 0) return unused[randomInt(unused.length)];
  const [oldest] = kept
    .filter(({ state }) => state === 'done' || state === 'dead')
    .sort((a, b) => Number(a.finishedAt) - Number(b.finishedAt));
  if (oldest) await queues.remove({ id: oldest.id });
  return oldest?.key;
}
