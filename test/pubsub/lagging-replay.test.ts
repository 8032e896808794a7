// A change stream lags behind the server's latest write while that has no majority, and by seconds behind an idle shard.
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import {
  cleanUp,
  connect,
  freshDb,
  next,
  open,
  openCursors,
  range,
  record,
  stopLater,
  take,
  takeUntilLast,
  until,
} from '../support/harness';

const transport = 'change-stream';

/** A channel that holds 0, 1 and 2, on a server whose streams can be held back. */
async function setUp() {
  const set = stopLater(await ReplicaSet.start(1, { args: ['--setParameter', 'enableTestCommands=1'] }));
  const db = freshDb(set.uri, { writeConcern: { w: 'majority' } });
  const watched = connect(set.uri, db.databaseName, { monitorCommands: true });
  const [writer, reader] = [open(db, { transport }), open(watched, { transport })];
  const before = await writer.position();
  const live = writer.messages('t');
  for (const n of range(3)) await writer.publish('t', n);
  const cursors = (await take(live, 3)).map(({ cursor }) => cursor);
  await reader.ready();

  const commands = record(watched.client, 'commandStarted');
  const setLag = (mode: string) => db.admin().command({ configureFailPoint: 'disableSnapshotting', mode });
  const lag = async () => {
    await setLag('alwaysOn');
    cleanUp(() => setLag('off'));
    await db.collection('other').insertOne({}, { writeConcern: { w: 1 } });
  };
  const catchUp = async () => {
    await setLag('off');
    await db.collection('other').insertOne({});
  };
  const polls = () => commands.filter(({ command }) => command.getMore && command.maxTimeMS < 100).length;
  const streams = () => commands.filter(({ command }) => command.aggregate).length;
  return { uri: set.uri, db, writer, reader, before, cursors, lag, catchUp, polls, streams };
}

it('replays from the shared history at once, in an instance that was reading before the lag [slow]', async () => {
  const { writer, reader, cursors, lag, catchUp, polls, streams } = await setUp();
  const live = reader.asyncIterator('t');
  await reader.ready();
  await writer.publish('t', 3);
  await next(live);
  await lag();
  const streamsBefore = streams();

  const iterators = range(20).map(() => reader.asyncIterator('t', { after: cursors[0] }));
  for (const iterator of iterators) expect(await take(iterator, 3)).toEqual([1, 2, 3]);
  expect(streams() - streamsBefore).toBe(1);
  expect(polls()).toBeLessThan(5);

  await catchUp();
  await writer.publish('t', 'last');
  for (const iterator of iterators) expect(await takeUntilLast(iterator)).toEqual([]);
});

it('gives a position taken during the lag nothing from before it [slow]', async () => {
  const { uri, db, writer, reader, cursors, lag, catchUp } = await setUp();
  const hasty = open(connect(uri, db.databaseName, { writeConcern: { w: 1 } }), { transport });
  await hasty.ready();
  await take(reader.asyncIterator('t', { after: cursors[0] }), 2);
  await lag();
  await hasty.publish('t', 'before');
  const after = await hasty.position();

  const heard: unknown[] = [];
  await reader.subscribe('t', (payload) => heard.push(payload), { after });
  await catchUp();
  await writer.publish('t', 'last');

  await until(() => heard.includes('last'));
  expect(heard).toEqual(['last']);
});

it('replays what is stored without waiting for the lag to end, and then shares the history [slow]', async () => {
  const { db, writer, reader, before, cursors, lag, catchUp, polls } = await setUp();
  await writer.publish('t', 3);
  await lag();

  const early = [cursors[0], before, 'earliest'].map((after) => reader.asyncIterator('t', { after }));
  expect(await take(early[0]!, 3)).toEqual([1, 2, 3]);
  for (const iterator of early.slice(1)) expect(await take(iterator, 4)).toEqual([0, 1, 2, 3]);
  expect(polls()).toBeLessThan(20);

  // More than may have a cursor of their own. With no further message, only the history can end their reads.
  const late = range(20).map(() => reader.asyncIterator('t', { after: cursors[2] }));
  await catchUp();
  for (const iterator of late) expect(await next(iterator)).toBe(3);
  await until(async () => (await openCursors(db)).length === 2);
  await writer.publish('t', 'last');
  for (const iterator of [...early, ...late]) expect(await takeUntilLast(iterator)).toEqual([]);
});
