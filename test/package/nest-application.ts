// Puts example-nest through its whole life. package.test.ts has installed and compiled it.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import type { TestContext } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { parse } from 'graphql';
import { MongoClient } from 'mongodb';
import WebSocket from 'ws';
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { freePort, isFree } from '../../scripts/ports';
import { FaultProxy } from '../../scripts/proxy';

const ORDER_CHANGED = parse('subscription { orderChanged { id item status } }');

async function until(check: () => unknown) {
  for (const deadline = Date.now() + 90_000; !(await check()); await sleep(20))
    assert.ok(Date.now() < deadline, `Never true: ${check.toString()}`);
}

export async function testNestApplication(t: TestContext, folder: string) {
  const cleanUps: (() => unknown)[] = [];
  t.after(async () => {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  });
  const set = await ReplicaSet.start(1, { args: ['--setParameter', 'enableTestCommands=1'] });
  cleanUps.push(() => set.stop());
  const uri = `mongodb://${set.hosts}/shop?directConnection=true`;
  const mongo = new MongoClient(uri);
  cleanUps.push(() => mongo.close());
  const db = mongo.db();
  const jobs = db.collection('mubsub_jobs');
  const outputs: { text: string }[] = [];

  async function start(port: number, MONGODB_URI = uri) {
    const env = { ...process.env, PORT: `${port}`, HOST: '127.0.0.1', MONGODB_URI };
    const child = spawn(process.execPath, ['dist/main.js'], { cwd: folder, env });
    const exited = once(child, 'close');
    cleanUps.push(() => (child.kill('SIGKILL'), exited));
    const output = { text: '' };
    outputs.push(output);
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (data) => (output.text += data));
    await Promise.race([until(() => output.text.includes('Listening on')).catch(() => {}), exited]);
    assert.match(output.text, /Listening on/);

    const url = `http://127.0.0.1:${port}`;
    const place = async (item: string, token = 'ann'): Promise<any> => {
      const headers = { 'content-type': 'application/json', authorization: `Bearer ${token}` };
      const query = 'mutation ($item: String!) { placeOrder(item: $item) { id } }';
      const body = JSON.stringify({ query, variables: { item } });
      return (await fetch(`${url}/graphql`, { method: 'POST', headers, body })).json();
    };
    const readiness = async () => (await fetch(`${url}/ready`)).status;
    return { port, output, place, readiness, stop: () => (child.kill('SIGTERM'), exited) };
  }

  const { connect } = await import(pathToFileURL(join(folder, 'dist/client.js')).href);
  function subscribe(port: number, token: string) {
    const heard = { orders: [] as string[], errors: [] as string[], frames: 0 };
    const on = { message: ({ type }: { type: string }) => void (type === 'next' && heard.frames++) };
    const apollo = connect(token, { url: `ws://127.0.0.1:${port}/graphql`, webSocketImpl: WebSocket, on });
    const subscription = apollo.subscribe({ query: ORDER_CHANGED }).subscribe(({ data, error }: any) => {
      if (error) heard.errors.push(error.message);
      else heard.orders.push(`${data.orderChanged.item} ${data.orderChanged.status}`);
    });
    cleanUps.push(() => subscription.unsubscribe());
    return heard;
  }
  const lifeOf = (item: string) => ['placed', 'confirmed', 'shipped'].map((status) => `${item} ${status}`);

  const proxy = await FaultProxy.start(() => set.members[0]!.port);
  cleanUps.push(() => proxy.stop());
  let a = await start(await freePort());
  const b = await start(await freePort(), uri.replace(set.hosts, `127.0.0.1:${proxy.port}`));
  const ann = subscribe(a.port, 'ann');
  // The first frame is a position.
  await until(() => ann.frames > 0);

  await t.test('its guard refuses a subscription and a mutation without a token', async () => {
    const stranger = subscribe(a.port, '');
    await until(() => stranger.errors.length > 0);

    assert.match(stranger.errors[0]!, /Forbidden/);
    assert.match((await a.place('gold', '')).errors[0].message, /Forbidden/);
  });

  await t.test('a transaction whose last write fails leaves no order, no message and no job', async () => {
    await db.command({ collMod: 'mubsub_jobs', validator: { topic: { $ne: 'order.placed' } } });
    const { errors } = await b.place('lost');
    await db.command({ collMod: 'mubsub_jobs', validator: {} });
    await b.place('soap', 'bob');
    await b.place('tea');
    await until(() => ann.orders.includes('tea confirmed'));

    assert.equal(errors.length, 1);
    assert.deepEqual(await db.collection('orders').distinct('item'), ['soap', 'tea']);
    assert.equal(await jobs.countDocuments({ topic: 'order.placed' }), 2);
    assert.deepEqual(ann.orders.slice(0, 2), ['tea placed', 'tea confirmed']);
  });

  await t.test('its cron runs once for each occurrence on two processes', async () => {
    const runs = () => outputs.flatMap(({ text }) => text.match(/Shipped \d+ orders/g) ?? []).length;
    const occurrences = async () => (await jobs.distinct('schedule.scheduledFor', { state: 'done' })).length;
    await until(() => ann.orders.includes('tea shipped'));

    await until(async () => runs() === (await occurrences()));
    assert.ok(runs() > 0);
    assert.deepEqual(await db.collection('mubsub_schedules').distinct('_id'), ['cron:shop:ship']);
  });

  await t.test('Apollo Client gets what it missed while its server restarted', async () => {
    await a.stop();
    await b.place('milk');
    await until(() => db.collection('orders').findOne({ item: 'milk', status: { $ne: 'placed' } }));
    a = await start(a.port);
    await until(() => ann.orders.includes('milk shipped'));

    assert.deepEqual(ann.orders, [...lifeOf('tea'), ...lifeOf('milk')]);
    assert.deepEqual(ann.errors, []);
  });

  await t.test('its readiness route follows the database', async () => {
    assert.equal(await b.readiness(), 200);
    proxy.cut({ refuse: true });
    assert.equal(await b.readiness(), 503);
    proxy.restore();
    await until(async () => (await b.readiness()) === 200);
    await b.stop();
  });

  await t.test('SIGTERM fails no request and no job', async () => {
    // Write conflicts keep the transactions of a job and of a mutation retrying, until the test ends them.
    const conflictOn = async (...failCommands: string[]) => {
      const data = {
        failCommands,
        namespace: 'shop.orders',
        errorCode: 112,
        errorLabels: ['TransientTransactionError'],
      };
      const { count } = await db.admin().command({ configureFailPoint: 'failCommand', mode: 'alwaysOn', data });
      return () => db.admin().command({ waitForFailPoint: 'failCommand', timesEntered: count + 1, maxTimeMS: 60_000 });
    };
    const jobHasStarted = await conflictOn('findAndModify');
    await a.place('bread');
    await jobHasStarted();
    const session = mongo.startSession();
    session.startTransaction();
    await db.collection('orders').updateOne({ item: 'bread' }, { $set: { held: true } }, { session });
    const requestHasStarted = await conflictOn('insert');
    const placed = a.place('jam');
    await requestHasStarted();

    const exited = a.stop();
    assert.equal(await a.readiness(), 200);
    await session.abortTransaction();
    await until(() => isFree(a.port));
    await db.admin().command({ configureFailPoint: 'failCommand', mode: 'off' });
    await exited;

    assert.equal((await placed).errors, undefined);
    const states = await jobs.find({ topic: 'order.placed' }).sort('createdAt').toArray();
    assert.deepEqual(
      states.slice(-2).map(({ state, failures }) => [state, failures]),
      [
        ['done', undefined],
        ['waiting', undefined],
      ],
    );
    assert.doesNotMatch(a.output.text, /ERROR|WARN/);

    a = await start(a.port);
    await until(() => ann.orders.includes('jam confirmed'));
    for (const item of ['bread', 'jam'])
      assert.deepEqual(ann.orders.filter((each) => each.startsWith(item)).slice(0, 2), lifeOf(item).slice(0, 2));
  });
}
