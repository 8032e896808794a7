// Several applications on one real database.
import type { Provider } from '@nestjs/common';
import type { Db } from 'mongodb';
import type { Scheduler } from '../../src';
import { EventsModule, type EventsModuleOptions, Interval, Process } from '../../src/nestjs';
import { cleanUp, freshDb, record, until } from '../support/harness';
import { boot, gate, HOUR } from './support';

const start = (db: Db, providers: Provider[], options: EventsModuleOptions = {}, rootName?: string) =>
  boot(EventsModule.forRoot({ connectionDb: db, ...options }), { providers }, rootName);

function cron(name: string, everyMs: number, run: () => unknown = () => {}) {
  class Tasks {
    @Interval(name, everyMs)
    run() {
      return run();
    }
  }
  return Tasks;
}

const keysOf = async (scheduler: Scheduler) => (await scheduler.list()).map(({ key }) => key).sort();
const keyOf = (name: string) => `cron:graphql-mongodb-events/AppModule:${name}`;

it('runs each occurrence in one of two processes, and skips those that fall into a run', async () => {
  const db = freshDb();
  const first = gate();
  let runs = 0;
  const Tasks = cron('tick', 50, () => (++runs === 1 ? first.opened : undefined));
  const [a, b] = await Promise.all([start(db, [Tasks]), start(db, [Tasks])]);
  cleanUp(first.open);
  const fired = [record(a.scheduler, 'fired'), record(b.scheduler, 'fired')];

  await until(() => runs > 0 && fired.flat().length >= 4);
  expect([runs, (await a.queues.find()).length]).toEqual([1, 1]);
  first.open();
  await until(() => runs >= 5);
  await Promise.all([a.app.close(), b.app.close()]);

  const done = await db.collection('mubsub_jobs').find({ state: 'done' }).toArray();
  expect(new Set(done.map(({ schedule }) => Number(schedule.scheduledFor))).size).toBe(runs);
});

it('repeats a run whose process has died', async () => {
  const db = freshDb();
  const ran = gate();
  const Tasks = cron('tick', HOUR, ran.open);
  await (await start(db, [Tasks])).app.close();
  const { scheduler, queues } = await start(db, [Tasks], { workers: false });
  await scheduler.trigger(keyOf('tick'));
  const abandoned = { state: 'running', attempts: 1, claims: 1, lease: 'expired', due: new Date(0) };
  await db.collection('mubsub_jobs').updateOne({}, { $set: abandoned });

  await start(db, [Tasks]);

  await ran.opened;
  expect(await until(async () => (await queues.find({ state: 'done' }))[0])).toMatchObject({ attempts: 2 });
});

it('follows the process that started last through a rolling deploy and a rollback', async () => {
  const db = freshDb();
  const ran: string[] = [];
  const version = (label: string, crons: Record<string, number>) =>
    Object.entries(crons).map(([name, ms]) => cron(name, ms, () => ran.push(`${label} ${name}`)));
  const oldCode = version('old', { kept: HOUR, changed: HOUR, deleted: HOUR });
  const { scheduler, queues } = await start(db, oldCode);
  const kept = await scheduler.get(keyOf('kept'));
  await queues.publish(keyOf('deleted'), null, { delayMs: HOUR });

  const next = await start(db, version('new', { kept: HOUR, changed: 2 * HOUR, added: 20 }));

  expect(await keysOf(scheduler)).toEqual(['added', 'changed', 'kept'].map(keyOf));
  expect(await scheduler.get(keyOf('kept'))).toEqual(kept);
  expect(await scheduler.get(keyOf('changed'))).toMatchObject({ everyMs: 2 * HOUR });
  expect(await queues.find({ queue: keyOf('deleted') })).toEqual([]);
  expect(await queues.bindings({ queue: keyOf('deleted') })).toEqual([]);
  expect(next.logs).toContainEqual(expect.stringMatching(/^warn: Cancelled the crons .*: deleted$/));
  await until(() => ran.length >= 10);
  expect(new Set(ran)).toEqual(new Set(['new added']));
  expect(await queues.find({ state: 'dead' })).toEqual([]);

  await start(db, oldCode);

  expect(await keysOf(scheduler)).toEqual(['changed', 'deleted', 'kept'].map(keyOf));
  expect(await scheduler.get(keyOf('changed'))).toMatchObject({ everyMs: HOUR });
  expect(await queues.bindings({ queue: keyOf('deleted') })).toHaveLength(1);
});

it('leaves no cron without its queue when two versions start at once', async () => {
  for (let round = 0; round < 4; round++) {
    const db = freshDb();
    const [{ scheduler, queues }] = await Promise.all([start(db, [cron('a', HOUR)]), start(db, [cron('b', HOUR)])]);

    const bound = (await queues.bindings()).map(({ queue }) => queue);
    expect(bound).toEqual(expect.arrayContaining(await keysOf(scheduler)));
  }
});

it('stops the last cron too when it is deleted, and keeps a paused one paused until then', async () => {
  const db = freshDb();
  const { scheduler } = await start(db, [cron('only', HOUR)]);
  await scheduler.schedule({ key: 'own', topic: 't', cron: '@yearly' });
  await scheduler.pause(keyOf('only'));

  await start(db, [cron('only', HOUR)]);
  expect(await scheduler.get(keyOf('only'))).toMatchObject({ status: 'paused' });
  await start(db, []);
  expect(await keysOf(scheduler)).toEqual(['own']);
});

it("keeps applications apart by their root modules or by the option, and not by a process's name", async () => {
  const db = freshDb();
  const Tasks = cron('tick', HOUR);
  await start(db, [Tasks], { name: 'host-1' });
  await start(db, [Tasks], { name: 'host-2' });
  await start(db, [Tasks], {}, 'BillingModule');
  await start(db, [Tasks], { application: 'shop:eu' });
  const { scheduler } = await start(db, [], { application: 'shop' });

  expect(await keysOf(scheduler)).toEqual([
    keyOf('tick'),
    'cron:graphql-mongodb-events/BillingModule:tick',
    'cron:shop%3Aeu:tick',
  ]);
});

it('with workers: false, binds queues but takes no job, fires nothing and leaves the crons', async () => {
  const db = freshDb();
  await (await start(db, [cron('tick', HOUR)])).app.close();
  const mail = (result: string) => {
    class Mail {
      @Process('mail', 'welcome')
      send() {
        return result;
      }
    }
    return Mail;
  };
  const web = await start(db, [mail('web')], { workers: false });
  const fired = record(web.scheduler, 'fired');
  const [job] = await web.queues.publish('welcome');
  await web.scheduler.schedule({ key: 'now', topic: 't' });
  expect(await keysOf(web.scheduler)).toEqual([keyOf('tick'), 'now']);

  await start(db, [mail('worker')]);

  expect(await job!.result()).toBe('worker');
  await until(async () => !(await web.scheduler.get('now')));
  expect(fired).toEqual([]);
});
