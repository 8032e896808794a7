import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Db, MongoClient, type MongoClientOptions } from 'mongodb';
import { Child } from '../../scripts/child';
import { FaultProxy } from '../../scripts/proxy';
import { MongodbPubSub, type PubSubMongoDbOptions } from '../../src';

const servers: [string, string][] = JSON.parse(process.env.TEST_SERVERS!);
export const [STANDALONE, REPLICA_SET] = servers[Number(process.env.JEST_WORKER_ID) - 1]!;

/** For `describe.each`: each transport, with the simplest server that has it. */
export const TRANSPORTS = [
  { transport: 'capped', uri: STANDALONE },
  { transport: 'change-stream', uri: REPLICA_SET },
] as const;

const cleanUps: (() => unknown)[] = [];

afterEach(async () => {
  while (cleanUps.length > 0) await cleanUps.pop()!();
});

/** Runs after the current test, last in first out. */
export function cleanUp(action: () => unknown) {
  cleanUps.push(action);
}

export function closeLater<T extends { close(): unknown }>(thing: T): T {
  cleanUp(() => thing.close());
  return thing;
}

export function stopLater<T extends { stop(): unknown }>(thing: T): T {
  cleanUp(() => thing.stop());
  return thing;
}

export function connect(uri: string, name: string, options?: MongoClientOptions): Db {
  return closeLater(new MongoClient(uri, options)).db(name);
}

/** An empty database, on a client of its own. */
export function freshDb(uri = STANDALONE, options?: MongoClientOptions): Db {
  const db = connect(uri, `test_${randomUUID().slice(0, 13)}`, options);
  // Each collection costs the shared servers open files. Servers of a single test go away whole.
  if (uri === STANDALONE || uri === REPLICA_SET) cleanUp(() => db.dropDatabase());
  return db;
}

/** A connection string that names the database. */
export function uriOf(uri: string, db: Db) {
  return uri.replace('/?', `/${db.databaseName}?`);
}

export function open<Topics extends object = Record<string, any>>(db: Db, options: PubSubMongoDbOptions = {}) {
  return closeLater(new MongodbPubSub<Topics>({ connectionDb: handleOf(db), ...options }));
}

const mongoose = process.env.TEST_DRIVER?.startsWith('mongoose') ? jest.requireActual('chosen-mongoose') : undefined;

/** What an application would pass as `connectionDb`: the Db, or a Mongoose connection on its client. */
function handleOf(db: Db) {
  if (!mongoose || !(db.client instanceof MongoClient)) return db;
  // `setClient` would refuse a client that has not connected yet, and many tests need one.
  return Object.assign(mongoose.createConnection(), { db, client: db.client });
}

/** The same database, reached through a proxy that can break the connection. */
export async function throughProxy(uri: string, db: Db, options?: MongoClientOptions) {
  const proxy = await FaultProxy.start();
  const proxied = connect(proxy.route(uri), db.databaseName, options);
  cleanUp(async () => {
    proxy.restore();
    proxy.cut();
    await proxied.client.close();
    await proxy.stop();
  });
  return { proxy, db: proxied };
}

/** Starts a program of test/support/children. */
export function startChild(name: string, config: object, nodeArgs?: string[]) {
  const child = new Child(join(process.env.TEST_CHILDREN!, `${name}.js`), config, nodeArgs);
  cleanUp(() => child.kill());
  return child;
}

export async function take<T>(iterator: AsyncIterator<T>, count: number): Promise<T[]> {
  const values: T[] = [];
  while (values.length < count) {
    const result = await iterator.next();
    if (result.done) throw new Error(`The iterator ended after ${values.length} of ${count} values.`);
    values.push(result.value);
  }
  return values;
}

export async function next<T>(iterator: AsyncIterator<T>): Promise<T> {
  return (await take(iterator, 1))[0]!;
}

/** Everything before the payload `'last'`. It shows what did not arrive. */
export async function takeUntilLast(iterator: AsyncIterator<any>): Promise<any[]> {
  const values = [];
  for (let value = await next(iterator); value !== 'last' && value?.payload !== 'last'; value = await next(iterator)) {
    values.push(value);
  }
  return values;
}

/** Waits for a state that no event announces. */
export async function until<T>(check: () => T | Promise<T>): Promise<NonNullable<T>> {
  const deadline = Date.now() + 150_000;
  for (;;) {
    const result = await check();
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`Never true: ${check.toString()}`);
    await sleep(10);
  }
}

/** Collects the first argument of each such event. */
export function record(emitter: { on(event: any, listener: (value: any) => void): unknown }, event: string) {
  const values: any[] = [];
  emitter.on(event, (value) => values.push(value));
  return values;
}

/** The first argument of the next such event. Unlike `events.once`, an `'error'` does not reject it. */
export function nextEvent(emitter: { once(event: any, listener: (value: any) => void): unknown }, event: string) {
  return new Promise<any>((resolve) => emitter.once(event, resolve));
}

export function range(count: number, first = 0) {
  return Array.from({ length: count }, (_, index) => first + index);
}

/** Matches one of our errors. */
export function failure(code: string, message: RegExp | string = /./) {
  return expect.objectContaining({
    code,
    message: typeof message === 'string' ? expect.stringContaining(message) : expect.stringMatching(message),
  });
}

export async function openCursors(db: Db, collection = 'mubsub') {
  const operations = await db.client
    .db('admin')
    .aggregate([
      { $currentOp: { idleCursors: true } },
      { $match: { ns: `${db.databaseName}.${collection}`, 'cursor.tailable': true } },
    ])
    .toArray();
  return operations.map((operation) => operation.cursor.cursorId);
}

export async function killCursors(db: Db, collection = 'mubsub') {
  const cursors = await until(async () => {
    const ids = await openCursors(db, collection);
    return ids.length > 0 ? ids : undefined;
  });
  await db.command({ killCursors: collection, cursors });
}

export function heapUsed() {
  gc!();
  return process.memoryUsage().heapUsed;
}
