import { results, setUp, startWorkers } from './support';

it.each([
  ['its group', {}, { group: 'g' }],
  ['its share of concurrency', { concurrency: 1 }, {}],
])('lets the job of a killed process keep %s until it has run again [slow]', async (_, limits, order) => {
  const { db, queues, publish } = await setUp();
  if ('concurrency' in limits) await queues.configure('q', limits);
  const { children, events } = await startWorkers(db, 2, { leaseMs: 1000, work: { concurrency: 4 } });
  const handles = await Promise.all([{ n: 0, hangOn: 1 }, { n: 1 }].map((job) => publish(job, order)));

  await (await Promise.race(children.map((child) => child.next().then(() => child)))).kill();

  await results(handles);
  expect(events().map(({ event, n }) => `${event} ${n}`)).toEqual([
    'start 0',
    'start 0',
    'stop 0',
    'start 1',
    'stop 1',
  ]);
});
