import { BSON } from '../../node_modules/mongodb';
import type { Child } from '../../scripts/child';
import { Scheduler } from '../../src';
import { freshDb, open, range, record, STANDALONE, take } from '../support/harness';
import { start } from './support';

async function startOld(db: ReturnType<typeof freshDb>) {
  const old = start('old-pubsub', db);
  await old.next();
  return old;
}

async function heardBy(old: Child, count: number) {
  const payloads = [];
  while (payloads.length < count) payloads.push((await old.next<any>()).payload);
  return payloads;
}

/** An old process makes the channel, with its default of 100 kB. */
async function setUp() {
  const db = freshDb(STANDALONE, { monitorCommands: true });
  const old = await startOld(db);
  const pubsub = open(db);
  const warnings = record(pubsub, 'warning');
  const ours = pubsub.asyncIterator('numbers');
  await pubsub.ready();
  return { db, old, pubsub, ours, warnings };
}

describe('beside graphql-mongodb-subscriptions 1.0.1', () => {
  it('exchanges payloads in both directions, and warns of the small channel', async () => {
    const { old, pubsub, ours, warnings } = await setUp();
    const payloads = [{ a: [1, { b: 'é' }] }, 0, '', false, null];
    old.send(payloads);
    expect(await take(ours, 5)).toEqual(payloads);
    for (const payload of payloads) await pubsub.publish('numbers', payload);

    expect(await heardBy(old, 10)).toEqual([...payloads, ...payloads]);
    expect(warnings).toMatchObject([{ message: expect.stringContaining('collMod') }]);
  });

  it('exchanges bursts, with each of our writes a small part of the channel', async () => {
    const { db, old, pubsub, ours } = await setUp();
    const writes: number[] = [];
    db.client.on('commandStarted', ({ command }) => {
      if (command.insert) writes.push(BSON.calculateObjectSize(command.documents));
    });

    // Three times the channel, in bursts that fit: nothing can make an old reader keep up.
    for (const first of [0, 1, 2, 3, 4, 5].map((n) => n * 600)) {
      await Promise.all(range(600, first).map((n) => pubsub.publish('numbers', n)));
      expect(await heardBy(old, 600)).toEqual(range(600, first));
      expect(await take(ours, 600)).toEqual(range(600, first));
    }
    old.send(range(1000));

    expect(await take(ours, 1000)).toEqual(range(1000));
    expect(Math.max(...writes)).toBeLessThan(100_000 / 25);
  });

  it('gives it scheduled messages', async () => {
    const { old, pubsub } = await setUp();
    const scheduler = new Scheduler({ pubsub });
    await scheduler.start();
    await scheduler.schedule({ topic: 'numbers', payload: { n: 1 }, everyMs: 20, limit: 3 });
    expect(await heardBy(old, 3)).toEqual(range(3).map(() => ({ n: 1 })));

    await pubsub.publish('numbers', 'last');
    expect(await heardBy(old, 1)).toEqual(['last']);
  });

  it('lets an old process restart after one of our messages', async () => {
    const { db, old, pubsub, ours } = await setUp();
    await old.kill();
    await pubsub.publish('numbers', 'while away', { key: 'k' });
    const restarted = await startOld(db);
    await pubsub.publish('numbers', 'ours');
    restarted.send(['theirs']);

    expect(await heardBy(restarted, 2)).toEqual(['ours', 'theirs']);
    expect(await take(ours, 3)).toEqual(['while away', 'ours', 'theirs']);
  });

  it('goes on while the channel is enlarged, and through pack: true and back', async () => {
    const { db, old, pubsub, ours } = await setUp();
    await db.command({ collMod: 'mubsub', cappedSize: 64 * 1024 * 1024 });
    await pubsub.publish('numbers', 'enlarged');
    await open(db, { pack: true }).publish('numbers', 'packed');
    const restarted = await startOld(db);
    await open(db, { pack: false }).publish('numbers', 'back');

    expect(await take(ours, 3)).toEqual(['enlarged', 'packed', 'back']);
    expect(await heardBy(old, 2)).toEqual(['enlarged', 'back']);
    expect(await heardBy(restarted, 1)).toEqual(['back']);
  });

  it('lets it join a channel that we made, with pack: false', async () => {
    const db = freshDb();
    const pubsub = open(db, { pack: false });
    await pubsub.ready();
    const old = await startOld(db);
    await Promise.all(range(3).map((n) => pubsub.publish('numbers', n)));

    expect(await heardBy(old, 3)).toEqual(range(3));
  });
});
