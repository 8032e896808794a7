// Runs a scenario against mongo-scheduler-more 2.4.0 or against our replacement, and reports what a caller sees.
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import { childConfig, tellParent } from '../../../scripts/child';

const { uri, scenario, ours, due } = childConfig<any>();
const require = createRequire(import.meta.url);
const Scheduler = require(ours ? '../../../dist/mongo-scheduler-more.cjs' : 'mongo-scheduler-more');
const scheduler = new Scheduler(uri, { pollInterval: 50 });
while (scheduler.ready === false) await sleep(10);

const year = (n: number) => new Date(Date.UTC(n, 0, 1));
const pick = (object: any, ...keys: string[]) => keys.map((key) => object[key]);
const counts = ({ result, ...rest }: any) => [
  result.n,
  result.ok,
  ...pick(rest, 'deletedCount', 'matchedCount', 'modifiedCount'),
];

const scenarios: Record<string, () => Promise<unknown>> = {
  async managing() {
    const event = { name: 'cart', id: 'c1', after: year(2102), data: { total: 3 } };
    const first = await scheduler.schedule(event);
    const second = await scheduler.schedule({ ...event, data: 'changed' });
    const bulk = await scheduler.scheduleBulk([
      { name: 'cart', id: 'c2', after: year(2101) },
      { name: 'cart', id: 'c3', after: year(2103) },
      { name: 'report', cron: '0 0 9 1 1 *', endDate: year(2200), collection: 'people', query: { paid: true } },
      { ...event, data: 'again' },
    ]);
    let returned;
    const calledBack = await new Promise((resolve) => {
      returned = scheduler.findByName({ name: 'report' }, (...args: unknown[]) => resolve(args));
    });
    return {
      ...{ first, second, calledBack, returned: typeof returned },
      bulk: pick(bulk, 'ok', 'nUpserted', 'nMatched', 'nModified', 'upsertedCount', 'matchedCount'),
      sameId: first.lastErrorObject.upserted.equals(second.value._id),
      ascending: await scheduler.list({ bySchedule: true }),
      descending: await scheduler.findByName({ name: 'cart', bySchedule: true, asc: -1 }),
      queried: await scheduler.list({
        query: { 'conditions.after': { $gt: year(2101) }, data: null, status: 'ready' },
      }),
      byId: await scheduler.findByStorageId({ id: 'c2', name: 'cart' }),
      disable: counts(await scheduler.disable()),
      disabled: await scheduler.list({ bySchedule: true }),
      enable: counts(await scheduler.enable()),
      removeByTime: counts(await scheduler.remove({ name: 'cart', after: year(2101) })),
      removeByEventId: counts(await scheduler.remove({ name: 'cart', eventId: String(second.value._id) })),
      removeNothing: counts(await scheduler.remove({ name: 'other' })),
      purge: counts(await scheduler.purge({ force: true })),
      left: await scheduler.list({}),
    };
  },

  async firing() {
    const calls = [];
    const events = [
      { name: 'plain', data: 0 },
      { name: 'past', after: year(2020), id: 'c1', data: { at: year(2021) } },
      { name: 'all', collection: 'people' },
      { name: 'one', collection: 'people', id: 2 },
      { name: 'none', collection: 'people', query: { born: { $gt: year(2020) } } },
      { name: 'each', collection: 'people', query: { paid: true }, options: { emitPerDoc: true } },
    ];
    for (const event of events) {
      const heard = new Promise((resolve) => scheduler.on(event.name, (...args: unknown[]) => resolve(args)));
      await scheduler.schedule(event);
      calls.push(await heard);
    }
    return calls;
  },

  async fixtures() {
    const { ObjectID } = createRequire(require.resolve('mongo-scheduler-more'))('mongodb');
    await scheduler.scheduleBulk([
      { name: 'future', after: year(2100), id: new ObjectID('5a5dfd6c4879489ce958df0c'), data: { at: year(2021) } },
      {
        name: 'cron',
        cron: '0 0 9 1 1 *',
        endDate: year(2200),
        collection: 'people',
        query: { born: { $lt: year(2020) } },
      },
      { name: 'disabled', status: 'disabled', query: null },
      { name: 'running', status: 'running', after: year(2100) },
      { name: 'regex', after: year(2100), collection: 'people', query: { name: /^a/ } },
      { name: 'ended', cron: '0 0 9 1 1 *', endDate: year(2020) },
      { name: 'bad time', after: 'soon' },
      { name: 42, after: year(2100) },
    ]);
    // They are disabled, so that its poll cannot take them. The test makes them ready once this process has gone.
    await scheduler.scheduleBulk(
      Array.from({ length: due }, (_, n) => ({ name: 'due', id: n + 1, status: 'disabled' })),
    );
    return 'written';
  },
};

// Ids differ between the two, and a Date must not pass for its text.
const seen = JSON.stringify(await scenarios[scenario]!(), function (this: any, key, value) {
  if (this[key] instanceof Date) return { date: value };
  return /^ObjectI[dD]$/.test(this[key]?._bsontype) ? 'an ObjectId' : value;
});
await tellParent(JSON.parse(seen));
