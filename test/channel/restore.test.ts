import {
  failure,
  freshDb,
  next,
  nextEvent,
  open,
  range,
  record,
  take,
  takeUntilLast,
  TRANSPORTS,
} from '../support/harness';

describe.each(TRANSPORTS)(
  'when a channel on the $transport transport is dropped and restored',
  ({ transport, uri }) => {
    it('a live subscriber is told of a gap, and gets no old message [slow]', async () => {
      const db = freshDb(uri);
      const writer = open(db, { transport, pack: false });
      // More than a capped reader remembers by id.
      await Promise.all(range(1100).map(() => writer.publish('t', 'before the subscription')));
      const reader = open(db, { transport });
      const gaps = record(reader, 'gap');
      const iterator = reader.asyncIterator('t', { onGap: 'continue' });
      await reader.ready();
      for (const n of range(5)) await writer.publish('t', n);
      await take(iterator, 5);
      const channel = db.collection('mubsub');
      const dump = await channel.find().toArray();

      await Promise.all([nextEvent(reader, 'gap'), channel.drop()]);
      await open(db, { transport }).publish('t', 'new');
      expect(await next(iterator)).toBe('new');
      await channel.insertMany(dump);
      await writer.publish('t', 'last');

      expect([await takeUntilLast(iterator), gaps]).toEqual([[], [failure('MESSAGES_LOST')]]);
    });
  },
);

it('repeats nothing in a replay that passes the restore of a change-stream channel', async () => {
  const { transport, uri } = TRANSPORTS[1];
  const db = freshDb(uri);
  const writer = open(db, { transport }).on('gap', () => {});
  const messages = writer.messages('t');
  for (const n of range(3)) await writer.publish('t', n);
  const { cursor } = (await take(messages, 3))[2]!;
  const channel = db.collection('mubsub');
  const dump = await channel.find().toArray();
  await channel.drop();
  await open(db, { transport }).ready();
  await channel.insertMany(dump);
  await writer.publish('t', 'last');
  const reader = open(db);
  const gaps = record(reader, 'gap');

  const replayed = await takeUntilLast(reader.asyncIterator('t', { after: cursor, onGap: 'continue' }));

  expect([replayed, gaps]).toEqual([[], [failure('MESSAGES_LOST')]]);
});
