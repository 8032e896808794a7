import { ObjectId } from 'mongodb';
import { freshDb, open, range, REPLICA_SET, until } from '../../support/harness';
import { cursorOf, rawFrames, serve } from './support';

/**
 * A client has had the first 30 of 40 documents. Its cursor is then taken to a member that stores them in another
 * order, for which the collection is written anew. With `dropAfter` it breaks off again after so many results.
 */
async function resumeOn(order: number[], dropAfter = Infinity) {
  const db = freshDb(REPLICA_SET);
  const documents = range(40).map((message) => ({ _id: new ObjectId(), event: 't', message }));
  const first = await serve(db);
  const before = rawFrames(first.url, { after: null });
  await until(() => before.length > 0);
  await db.collection('mubsub').insertMany(documents.slice(0, 30));
  let after = cursorOf(await until(() => before.find(({ data }) => data?.feed === 29)));
  await first.pubsub.close();

  const writer = open(db);
  await writer.reset({ force: true });
  await db.collection('mubsub').insertMany(order.map((n) => documents[n]!));
  const { url } = await serve(db);
  const values = [];
  for (let limit = dropAfter; ; limit = Infinity) {
    const frames = rawFrames(url, { after });
    await until(() => frames.some(({ data, extensions }) => !data && !extensions.resume.behind));
    const results = frames.filter(({ data }) => data).slice(0, limit);
    values.push(...results.map(({ data }) => data.feed));
    if (limit === Infinity) return { values, gap: frames.at(-1).extensions.resume.gap?.code };
    after = cursorOf(results.at(-1));
  }
}

/** The first order, with one document moved to another index. */
const moved = (n: number, index: number) => range(40).toSpliced(n, 1).toSpliced(index, 0, n);

it.each([
  ['the same order', range(40)],
  ['an unread document before the last one read', moved(31, 26)],
  ['a read document after the last one read', moved(27, 32)],
  ['the last one read further back', moved(29, 24)],
  ['neighbours swapped further back', moved(19, 23)],
  ['the last one read stored again much later, as after a rollback', moved(29, 38)],
])('loses and repeats nothing on a member with %s', async (_, order) => {
  const unread = order.filter((n) => n >= 30);

  expect(await resumeOn(order)).toEqual({ values: unread });
  expect(await resumeOn(order, 1)).toEqual({ values: unread });
});

it.each([29, 27])(
  'tells of a gap if document %i, which it has had, was rolled back and may come again',
  async (lost) => {
    expect((await resumeOn(range(40).toSpliced(lost, 1))).gap).toMatch(/CURSOR_EXPIRED|MESSAGES_LOST/);
  },
);
