import { MongoClient } from 'mongodb';
import type { Child } from '../../scripts/child';
import { type Case, type Setting, sharingRuns, withDatabase, withPrograms } from '../support/case';
import { now } from '../support/measure';
import { untilNoneDue } from '../support/server';

export function workerCases({ replicaSet, quick }: Setting): Case[] {
  /** Stores a backlog, and resolves with how many jobs a second these processes do together. */
  const drain = (workers: Child[], count: number): Promise<number> =>
    withDatabase(replicaSet, async (uri) => {
      await withPrograms((start) => start('drain', { engine: 'ours', kind: 'jobs', count, storing: true, uri }).next());
      const client = await MongoClient.connect(uri);
      const began = now();
      for (const worker of workers) worker.send(uri);
      await untilNoneDue(client, 'bench').finally(() => client.close());
      const perSecond = (count * 1000) / (now() - began);
      for (const worker of workers) worker.send('stop');
      const handled = (await Promise.all(workers.map((worker) => worker.next<number>()))).reduce((a, b) => a + b);
      if (handled !== count) throw new Error(`${handled} handlers ran for ${count} jobs.`);
      return perSecond;
    });

  const competing = (id: string, title: string, handlerMs: number, fullCount: number): Case => {
    const count = quick ? 50 : fullCount;
    const runs = sharingRuns(() =>
      withPrograms(async (start) => {
        const all = [0, 1, 2].map(() => start('worker', { handlerMs }));
        await Promise.all(all.map((worker) => worker.next()));
        // Warm each one up, or three processes would pay for JIT compilation three times.
        for (const worker of all) await drain([worker], count);
        // In this order, a steady drift of the machine's speed hits both alike.
        const rates: number[] = [];
        for (const size of [3, 1, 1, 3]) rates.push(await drain(all.slice(0, size), count));
        return { three: (rates[0]! + rates[3]!) / 2, one: (rates[1]! + rates[2]!) / 2 };
      }),
    );
    return {
      ...{ id, title: `${title}, by the number of worker processes`, unit: 'jobs/s' },
      contestants: { three: runs(({ three }) => three), one: runs(({ one }) => one) },
    };
  };

  return [
    competing('jobs-competing', 'Empty jobs', 0, 50_000),
    competing('jobs-competing-50ms', 'Jobs that wait 50 ms', 50, 10_000),
  ];
}
