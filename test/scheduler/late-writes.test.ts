// A write that got no reply is sent again. Its first copy may only have been delayed.
import { freshDb, range, STANDALONE, throughProxy } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';

const later = (key: string) => ({ key, topic: 't', payload: { $set: { 'a.b': 1 } }, delayMs: 1e9 });

type Step = (scheduler: any, queues: any) => Promise<unknown>;

it.each<[string, string, Step, Step, Step, unknown]>([
  ['schedule', 'mubsub_schedules', (s) => s.schedule(later('k')), (s) => s.cancel('k'), (s) => s.get('k'), null],
  [
    'scheduleMany',
    'mubsub_schedules',
    (s) => s.scheduleMany(range(3).map((n) => later(`${n}`))),
    (s) => s.cancelMany({ topic: 't' }),
    (s) => s.count(),
    0,
  ],
  [
    'pause',
    'mubsub_schedules',
    (s) => s.pause('stored'),
    (s) => s.resume('stored'),
    (s) => s.count({ status: 'paused' }),
    0,
  ],
  ['bind', 'mubsub_bindings', (_, q) => q.bind('q', 't'), (_, q) => q.unbind('q', 't'), (_, q) => q.bindings(), []],
])('a late copy of %s undoes nothing', async (_, collection, change, undo, look, expected) => {
  const db = freshDb();
  const { proxy, db: proxied } = await throughProxy(STANDALONE, db);
  const [near, far] = [db, proxied].map((each) => [openScheduler(each), openQueues(each)] as const);
  await Promise.all([far![0].schedule(later('stored')), far![1].bindings()]);

  const [sendOn] = await Promise.all([proxy.delayRequest(collection), change(...far!)]);
  expect(await undo(...near!)).toBeTruthy();
  await sendOn();

  expect(await look(...near!)).toEqual(expected);
});

it('holds also if the connection breaks at once, so that the second copy follows quickly', async () => {
  const db = freshDb();
  const { proxy, db: proxied } = await throughProxy(STANDALONE, db);
  const [near, far] = [openScheduler(db), openScheduler(proxied)];
  await far.count();

  const [sendOn] = await Promise.all([
    proxy.delayRequest('mubsub_schedules').finally(() => proxy.cut()),
    far.schedule(later('k')),
  ]);
  expect(await near.get('k')).toMatchObject({ payload: later('k').payload });
  expect(await near.cancel('k')).toBe(true);
  await sendOn();

  expect(await near.get('k')).toBeNull();
});
