import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { freshDb, stopLater, until } from '../support/harness';
import { serve } from './support';

it('answers truly or not at all through an election, and its tail goes on [slow]', async () => {
  const set = stopLater(await ReplicaSet.start(3));
  await set.healthy();
  const { pubsub, queues, ask, get, post } = await serve(freshDb(set.uri, { writeConcern: { w: 'majority' } }));
  await queues.bind('mail', 'send');
  const [job] = await queues.publish('send');
  const body = Readable.fromWeb((await ask('tail')).body as any).on('error', () => {});
  const tailed: string[] = [];
  createInterface(body)
    .on('error', () => {})
    .on('line', (line) => tailed.push(JSON.parse(line).payload?.text));
  await pubsub.publish('t', 1);
  const { countedAt } = await get('queues');

  const old = await set.primary();
  await old.kill();
  const waitingCounts = new Set<number>();
  await until(async () => {
    const response = await ask('queues');
    if (!response.ok) return void expect(response.status).toBe(503);
    const page: any = await response.json();
    waitingCounts.add(page.totals.waiting);
    return page.countedAt > countedAt && (await ask('pulse')).ok;
  });

  expect([...waitingCounts]).toEqual([1]);
  expect(await set.primary()).not.toBe(old);
  expect(await post('job-cancel', { id: job!.id })).toEqual({ changed: 1 });
  expect(await get('jobs', { state: 'cancelled' })).toMatchObject({ rows: [{ id: job!.id }] });
  expect((await get('attention')).problems.filter(({ level }: any) => level === 'fault')).toEqual([]);
  await pubsub.publish('t', 2);
  await until(() => tailed.includes('2'));
  expect(tailed.filter(Boolean)).toEqual(['1', '2']);
});
