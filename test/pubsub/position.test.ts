import { cursorPrefix } from '../../src/channel/cursor';
import {
  connect,
  failure,
  freshDb,
  nextEvent,
  open,
  range,
  record,
  takeUntilLast,
  TRANSPORTS,
} from '../support/harness';

describe.each(TRANSPORTS)('position() on the $transport transport', ({ transport, uri }) => {
  it.each([0, 3])('parts the %i messages before it from those after it, for any instance', async (count) => {
    const db = freshDb(uri);
    const [pubsub, listening] = [open(db, { transport }), open(db, { transport })];
    await listening.subscribe('t', () => {});
    await Promise.all(range(count).map((n) => pubsub.publish('t', n)));

    const after = await pubsub.position();
    const atOnce = listening.asyncIterator('t', { after });
    await pubsub.publish('t', 'between');
    const later = [pubsub, listening, open(db, { transport })].map((each) => each.asyncIterator('t', { after }));
    await pubsub.publish('t', 'last');

    for (const iterator of [atOnce, ...later]) expect(await takeUntilLast(iterator)).toEqual(['between']);
  });

  it('is exact while messages keep coming [slow]', async () => {
    const db = freshDb(uri);
    const [writer, reader] = [open(db, { transport }), open(db, { transport })];
    const iterators = [];
    for (const n of range(40)) {
      iterators.push(reader.asyncIterator('t', { after: await reader.position() }));
      await writer.publish('t', n);
    }
    await writer.publish('t', 'last');

    for (const [n, iterator] of iterators.entries()) expect(await takeUntilLast(iterator)).toEqual(range(40 - n, n));
  });

  it('says so when the channel was reset after it', async () => {
    const pubsub = open(freshDb(uri), { transport }).on('gap', () => {});
    const after = await pubsub.position();
    await pubsub.reset({ force: true });

    await expect(pubsub.asyncIterator('t', { after }).next()).rejects.toMatchObject({
      code: transport === 'capped' ? 'CURSOR_EXPIRED' : 'MESSAGES_LOST',
    });
  });

  it('shares its reads among many callers, and so do their replays', async () => {
    const db = freshDb(uri);
    const watched = connect(uri, db.databaseName, { monitorCommands: true });
    const pubsub = open(watched, { transport });
    await pubsub.subscribe('t', () => {});
    const commands = record(watched.client, 'commandStarted');

    const positions = await Promise.all(range(200).map(() => pubsub.position()));
    await Promise.all([1, 'last'].map((value) => pubsub.publish('t', value)));
    for (const after of positions) expect(await takeUntilLast(pubsub.asyncIterator('t', { after }))).toEqual([1]);

    expect(commands.filter(({ commandName }) => commandName !== 'getMore').length).toBeLessThan(15);
    await pubsub.close();
    await expect(pubsub.position()).rejects.toEqual(failure('CLOSED'));
  });
});

describe('a position on a change stream', () => {
  const { transport, uri } = TRANSPORTS[1];

  it.each(['reset', 'expired'])('does not replay from the oplog what has been %s', async (how) => {
    const db = freshDb(uri);
    const pubsub = open(db, { transport }).on('gap', () => {});
    const after = await pubsub.position();
    await pubsub.publish('t', 'erased');
    await (how === 'reset' ? pubsub.reset({ force: true }) : db.collection('mubsub').deleteMany({}));

    await expect(pubsub.asyncIterator('t', { after }).next()).rejects.toEqual(failure('CURSOR_EXPIRED'));
    const error = nextEvent(pubsub, 'error');
    await pubsub.subscribe('t', () => {}, { after });
    expect(await error).toEqual(failure('CURSOR_EXPIRED'));
  });

  it('fails no other replay if its time is absurd', async () => {
    const db = freshDb(uri);
    const pubsub = open(db, { transport }).on('gap', () => {});
    const after = await pubsub.position();
    await pubsub.publish('t', 'last');
    const absurd = `${cursorPrefix(`${db.databaseName}.mubsub`, { id: '0'.repeat(24), time: 1n })}0`;

    const [, other] = [pubsub.asyncIterator('t', { after: absurd }), pubsub.asyncIterator('t', { after })];

    expect(await takeUntilLast(other)).toEqual([]);
  });
});
