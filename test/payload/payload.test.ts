import fc from 'fast-check';
import { BSON, Long, ObjectId } from 'mongodb';
import { READ_OPTIONS } from '../../src/database/database';
import { restorePayload } from '../../src/payload/codec';
import { encodePayload, toStored } from '../../src/payload/encode';
import { failure, freshDb, open, take } from '../support/harness';
import { openQueues, openScheduler, payloadsOf } from '../support/scheduling';

const text = fc.string({ unit: 'binary', maxLength: 8 });
const key = fc.oneof(
  text.filter((each) => !each.includes('\0')),
  fc.constantFrom('__proto__', '$set', 'a.b', '', '0', 'toJSON', '$ref', 'constructor'),
);
const leaf = fc.oneof(
  ...[text, fc.double(), fc.integer(), fc.boolean(), fc.constant(null), fc.date({ noInvalidDate: true })],
  fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n }),
  fc.uint8Array({ maxLength: 5 }).map((bytes) => Buffer.from(bytes)),
  fc.uint8Array({ minLength: 12, maxLength: 12 }).map((bytes) => new ObjectId(Buffer.from(bytes))),
  fc.integer().map((n) => Long.fromNumber(n)),
);
const { value: payload } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    leaf,
    fc.array(tie('value'), { maxLength: 4 }),
    fc.dictionary(key, tie('value'), { maxKeys: 4, noNullPrototype: true }),
  ),
}));

it('restores any payload as it was, and never measures it too small [slow]', () => {
  const property = fc.property(payload, (value) => {
    const encoded = encodePayload(value);
    const bytes = BSON.serialize(toStored(encoded));

    expect(restorePayload(BSON.deserialize(bytes, READ_OPTIONS), BSON)).toEqual(value);
    expect(restorePayload(encoded, BSON)).toEqual(value);
    expect(encoded.bytes + 30).toBeGreaterThanOrEqual(bytes.length);
  });
  fc.assert(property, { seed: 2, numRuns: 2000 });
});

it.each([true, false])('carries any payload through the database (pack: %s)', async (pack) => {
  const pubsub = open(freshDb(), { pack });
  const deepest = Array.from({ length: 90 }).reduce((inner) => ({ inner }), new Date(1));
  const values = [...fc.sample(payload, { seed: 3, numRuns: 500 }), deepest];
  const iterator = pubsub.asyncIterator('t');
  await Promise.all(values.map((value) => pubsub.publish('t', value)));

  expect(await take(iterator, values.length)).toEqual(values);
});

it('stores any payload in a schedule, a job and a result [slow]', async () => {
  const db = freshDb();
  const queues = openQueues(db);
  const scheduler = openScheduler(db, { queues });
  const values = [
    ...fc.sample(payload, { seed: 4, numRuns: 300 }),
    { $ref: 1 },
    { $id: 1, $db: 1 },
    { $literal: '$x' },
  ];
  await queues.bind('q', 't');
  const definitions = values.map((value, n) => ({ key: `${n}`, topic: 't', payload: value, delayMs: 600_000 }));
  await scheduler.scheduleMany(definitions);
  queues.work('q', (job) => job.payload, { concurrency: 50 });

  expect(payloadsOf(await scheduler.scheduleMany(definitions))).toEqual(values);
  expect(await Promise.all(values.map((value) => queues.request('t', value)))).toEqual(values);
});

it.each([
  [new Set(), 'a Set'],
  [new Map(), 'a Map'],
  [new Error('x'), 'an Error'],
  [new URLSearchParams('a=1'), 'a URLSearchParams'],
  [new Float32Array(1), 'a Float32Array'],
  [Promise.resolve(), 'a Promise'],
  [new Date(NaN), 'an invalid date'],
  [2n ** 63n, 'a bigint beyond 64 bits'],
  [() => {}, 'a function'],
  [Symbol('s'), 'a symbol'],
  ['\ud83d', 'text with half of a surrogate pair'],
  [{ 'a\0': 1 }, 'an object with the key'],
  [{ _bsontype: 'x' }, 'an object with the key'],
  [{ $ref: 'a.b', $id: 1 }, 'an object with $ref and $id'],
])('refuses what BSON would damage, with its path (%#)', (value, what) => {
  expect(() => encodePayload({ items: [0, { value }] })).toThrow(
    failure('INVALID_ARGUMENT', `payload.items[1].value is ${what}`),
  );
  expect(() => encodePayload(value)).toThrow(/serializer/);
});

it('refuses deep nesting, and shared references that unfold without end', () => {
  const nest = (levels: number, wrap: (inner: unknown) => unknown) =>
    Array.from({ length: levels }).reduce(wrap, 'x'.repeat(1000));

  expect(() => encodePayload(nest(91, (inner) => [inner]))).toThrow(failure('INVALID_ARGUMENT', '90 levels'));
  expect(() => encodePayload(nest(80, (inner) => [inner, inner]))).toThrow(failure('PAYLOAD_TOO_LARGE'));
});
