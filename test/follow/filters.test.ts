// A filter means what it means in `find`, however the collection is followed.
import { freshDb, record, REPLICA_SET, until } from '../support/harness';
import { follow, METHODS, numbers, things } from './support';

const collation = { locale: 'en', strength: 2 };
const DOCUMENTS = [
  { n: 0, name: 'ANN' },
  { n: 1, name: 'Bo', extra: true },
  { n: 2, name: 'ann' },
];
const properties = { _id: {}, n: {}, name: {} };

describe.each(METHODS)('by $method', ({ uri, options }) => {
  it.each([
    ["the collection's collation", { name: 'ann' }],
    ['additionalProperties: false', { $jsonSchema: { properties, additionalProperties: false } }],
    ['maxProperties in a branch', { $or: [{ n: -1 }, { $jsonSchema: { maxProperties: 3 } }] }],
    ['$$ROOT', { $expr: { $eq: [{ $size: { $objectToArray: '$$ROOT' } }, 3] } }],
  ])('a filter honours %s', async (_, filter) => {
    const db = freshDb(uri);
    await db.createCollection('things', { ...options, collation });
    const iterator = await follow(things(db), { filter, projection: { extra: 0 } });

    await things(db).insertMany(DOCUMENTS.map((each) => ({ ...each })));

    expect(await numbers(iterator, 2)).toEqual([0, 2]);
  });
});

it('honours the collation of a collection that is made after the call', async () => {
  const db = freshDb(REPLICA_SET, { monitorCommands: true });
  const commands = record(db.client, 'commandSucceeded');
  const iterator = await follow(things(db), { filter: { name: 'ann' } });
  await until(() => commands.some(({ commandName }) => commandName === 'aggregate'));

  await db.createCollection('things', { collation });
  await things(db).insertMany(DOCUMENTS.map((each) => ({ ...each })));

  expect(await numbers(iterator, 2)).toEqual([0, 2]);
});
