import { inspect } from 'node:util';
import { BSON, ObjectId } from 'mongodb';
import { received } from '../../src/memory/storage/wire';

const VALUES: unknown[] = [
  ...[null, undefined, true, -0, NaN, 2 ** 60, 5n, '', 'é', 'a\ud800', 'a\0b', new Date(5), new Date(NaN)],
  ...[new ObjectId(), Buffer.from('a'), new Map([['a', 1]]), Array(2), { toBSON: () => 1 }, { 'a\ud800': 1 }],
  ...[{ $ref: 'things', $id: 1 }, JSON.parse('{"__proto__":{"a":1}}'), { 2: 1, 'a.b': 2 }, () => 1],
];

it.each([true, false])('hands the storage what BSON would, with ignoreUndefined %s', (ignoreUndefined) => {
  for (const value of VALUES.flatMap((each) => [{ a: each }, { $in: [each] }, { $set: { _id: each } }])) {
    const { value: carried } = BSON.deserialize(BSON.serialize({ value }, { ignoreUndefined }));
    expect(inspect(received(value, { ignoreUndefined }), { depth: 9 })).toBe(inspect(carried, { depth: 9 }));
  }
});

it('shares no object with the caller', () => {
  const value = { list: [{ at: new Date(5) }] };
  const copy = received(value, {});
  value.list[0]!.at.setTime(6);
  value.list.pop();
  expect(copy).toEqual({ list: [{ at: new Date(5) }] });
});
