import type { ReplicaSet } from '../../scripts/mongod/replica-set';
import { compare, soakChanges } from '../../scripts/soak/changes';
import { rollBack, startSoakSet } from '../../scripts/soak/faults';
import { soakFlow } from '../../scripts/soak/flow';
import { checkFlow } from '../../scripts/soak/flow-check';
import { soakJobs } from '../../scripts/soak/jobs';
import { soakMessages } from '../../scripts/soak/messages';
import { soakMisbehaving } from '../../scripts/soak/misbehaving';
import { soakSchedules } from '../../scripts/soak/schedules';
import { soakSockets } from '../../scripts/soak/sockets';
import { connect, freshDb, next, open, takeUntilLast, until } from '../support/harness';

jest.setTimeout(600_000);

let set: ReplicaSet;

beforeAll(async () => {
  set = await startSoakSet();
});

beforeEach(() => set.healthy());

afterAll(() => set.stop());

it('does not deliver a key twice when its first copy was read and then rolled back', async () => {
  const db = freshDb(set.uri);
  const reader = open(db).on('error', () => {});
  const hasty = open(connect(set.uri, db.databaseName, { w: 1 })).on('error', () => {});
  const iterator = reader.asyncIterator('t');
  // An instance's first key makes sure of the index, which waits for a majority.
  await Promise.all([reader.publish('other', 0), hasty.publish('other', 0, { key: 'first' })]);
  await rollBack(set, async () => {
    await hasty.publish('t', 'once', { key: 'k' });
    expect(await next(iterator)).toBe('once');
  });
  expect(await db.collection('mubsub').countDocuments({ keys: 'k' })).toBe(0);
  await until(() => reader.stats().reconnects > 0);
  await reader.publish('t', 'once', { key: 'k' });
  await reader.publish('t', 'last');

  expect(await takeUntilLast(iterator)).toEqual([]);
});

it('delivers every acknowledged message once and in order through each kind of fault', async () => {
  const report = await soakMessages({ set, seed: 1, durationMs: 0 });

  expect(report).toMatchObject({ faults: 6, lost: 0, repeated: 0, reordered: 0, gaps: 0 });
  expect(report.published).toBeGreaterThan(1000);
});

it('publishes every occurrence once and none early while schedulers and the primary fail', async () => {
  const report = await soakSchedules({ set, seed: 1, durationMs: 0 });

  expect(report).toMatchObject({ delivered: report.occurrences, lost: 0, repeated: 0, early: 0, gaps: 0, crashed: 0 });
  expect(report.occurrences).toBeGreaterThan(20_000);
});

it('loses no job and stores no stale result while workers and the primary fail', async () => {
  const report = await soakJobs({ set, seed: 1, durationMs: 0 });

  expect(report).toMatchObject({ done: report.published, lost: 0, doubled: 0, stale: 0, crashed: 0 });
  expect(report).toMatchObject({ frozenInTransaction: 1, heldUp: 0 });
  expect(report.takenOver).toBeGreaterThan(0);
});

it('keeps groups in order and apart, and holds limits and cancels, while workers and the primary fail', async () => {
  const report = await soakFlow({ set, seed: 1, durationMs: 0 });

  expect(report).toMatchObject({ lost: 0, revived: 0, reordered: 0, overlapped: 0, exceeded: 0, crashed: 0 });
  expect([report.cancelled > 0, report.mostAtOnce > 1]).toEqual([true, true]);
});

it('would notice if they were not', () => {
  const run = (n: number, at: number, group?: string) =>
    (['start', 'stop'] as const).map((event, index) => ({ event, at: at + 10 * index, pid: 1, n, attempt: 1, group }));
  const log = [run(2, 0, 'g'), run(1, 5, 'g'), run(3, 6), run(4, 50), run(5, 200)].flat();

  expect(checkFlow(log, [], 2, { max: 3, perMs: 100 })).toMatchObject({ reordered: 1, overlapped: 1, exceeded: 2 });
});

it('gives 200 clients every result once and in order while sockets, servers and the primary fail', async () => {
  const report = await soakSockets({ set, seed: 1, durationMs: 0 });

  expect(report).toMatchObject({ faults: 6, lost: 0, repeated: 0, reordered: 0, gaps: 0, ended: 0, crashed: 0 });
  expect(report.reconnects).toBeGreaterThan(200);
  expect(report.delivered).toBeGreaterThan(10_000);
});

it('gives resuming sockets exactly the committed writes while relays and the primary fail', async () => {
  const report = await soakChanges({ set, seed: 1, durationMs: 0 });

  expect(report).toMatchObject({ lost: 0, repeated: 0, reordered: 0, uncommitted: 0, gaps: 0, ended: 0, crashed: 0 });
  expect([report.committed > 100, report.aborted > 0]).toEqual([true, true]);
  expect(compare([...'abcd'], [...'baax'])).toEqual({ lost: 2, repeated: 1, reordered: 1, uncommitted: 1 });
});

it('buries only the poison jobs, and loses no process to memory, while work misbehaves', async () => {
  const report = await soakMisbehaving({ set, seed: 1, durationMs: 0 });

  expect(report).toMatchObject({ buried: report.poisons, blamed: 0, lost: 0, crashed: 0 });
  expect(report.poisons).toBeGreaterThan(0);
});
