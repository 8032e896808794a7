import { BSON, ObjectId } from 'mongodb';
import { Codec } from '../../src/payload/codec';
import { encodePayload, fromStored } from '../../src/payload/encode';
import { failure, range } from '../support/harness';

class Entity {
  readonly #json: () => unknown;

  constructor(fields: object, json: () => unknown) {
    Object.assign(this, fields);
    this.#json = json;
  }

  toJSON() {
    return this.#json();
  }
}

const fail = () => {
  throw new Error('no JSON');
};

it.each([
  ['toBSON before toJSON', new Entity({ toBSON: () => 'bson' }, () => 'json'), 'bson'],
  ['a primitive from toJSON', new Entity({ cents: 0 }, () => 0), 0],
  ['null from toJSON', new Entity({ a: 1 }, () => null), null],
  ['the text of a URL', new URL('http://127.0.0.1/a'), 'http://127.0.0.1/a'],
  ['fields before an object from toJSON', new Entity({ a: 1 }, () => ({ b: 2 })), { a: 1 }],
  ['fields if toJSON throws', new Entity({ a: 1 }, fail), { a: 1 }],
  ['fields if toJSON gives nothing', new Entity({ a: 1 }, () => undefined), { a: 1 }],
  ['toJSON if there are no fields', new Entity({}, () => ({ at: new Date(1) })), { at: new Date(1) }],
  ['toJSON if a field is refused', new Entity({ seen: new Set() }, () => [1]), [1]],
  ['toJSON if the fields are too large', new Entity({ cache: 'é'.repeat(2 ** 23) }, () => [1]), [1]],
  ['the toJSON of an Error', Object.assign(new Error('x'), { code: 1, toJSON: () => ({ a: 1 }) }), { a: 1 }],
])('sends %s', (_, value, expected) => {
  expect(encodePayload({ value }).message).toEqual({ value: expected });
});

it.each([[{}], [{ before: 1n }]])('keeps no hint, size or path of fields that it gave up (%#)', (others) => {
  const entity = new Entity({ id: new ObjectId(), deep: [{ big: 1n, run: fail }] }, () => ({ n: 1 }));

  const { memory, ...actual } = encodePayload({ ...others, entity });
  expect(encodePayload({ ...others, entity: { n: 1 } })).toEqual({ ...actual, memory: expect.closeTo(memory, -3) });
  expect(encodePayload([entity, 1n]).types).toEqual([['bigint', 1]]);
});

it('ends a cycle by toJSON, and names the path if that cannot be carried either', () => {
  const node: Entity = new Entity({}, () => ({ id: 1 }));
  Object.assign(node, { self: node });
  const hopeless = new Entity({ run: fail }, () => ({ tags: new Set() }));
  const itself: Entity = new Entity({ run: fail }, () => itself);

  expect(encodePayload(node).message).toEqual({ id: 1 });
  expect(() => encodePayload({ hopeless })).toThrow('payload.hopeless.tags is a Set');
  expect(() => encodePayload({ itself })).toThrow('payload.itself.run is a function');
});

it('does not double its work with each level of instances that fall back', () => {
  const shared = range(80).reduce<unknown>((next) => new Entity({ next, run: fail }, () => ({ next })), 'end');
  const text = 'x'.repeat(10_000);
  const fresh = (levels: number): unknown =>
    levels && new Entity({ text, next: fresh(levels - 1), run: fail }, () => ({ next: fresh(levels - 1) }));

  expect(encodePayload(shared).message).toEqual(range(80).reduce<unknown>((next) => ({ next }), 'end'));
  expect(() => encodePayload(fresh(60))).toThrow(failure('INVALID_ARGUMENT', 'too many instances'));
});

it('warns of an instance whose state is all behind getters', () => {
  class Money {
    get cents() {
      return 1;
    }
  }
  const warnings: string[] = [];
  const codec = new Codec(BSON, undefined, { driver: () => undefined, warn: (text) => warnings.push(text) });

  const sound = [new (class Ping {})(), Object.create(null), structuredClone({}), Object.assign(new Money(), { a: 1 })];
  expect(codec.encode([new Money(), ...sound]).message).toEqual([{}, {}, {}, {}, { a: 1 }]);
  expect(warnings).toEqual([expect.stringMatching(/Money.*toJSON/)]);
});

it('refuses a query that is cyclic, too deep or unfolds without end', () => {
  const encode = (query: unknown) => () => new Codec(BSON).encodeQuery(query, 'query');
  const cyclic: unknown[] = [];
  cyclic.push(cyclic, cyclic);

  expect(encode(cyclic)).toThrow('circular');
  expect(encode(range(50_000).reduce<unknown>((inner) => [inner], 1))).toThrow('90 levels');
  expect(encode(range(80).reduce<unknown>((inner) => [inner, inner], 'x'.repeat(1000)))).toThrow('15 MiB');
});

it('tells which payloads a server or a driver may still refuse', () => {
  const nest = (levels: number) => range(levels).reduce<unknown>((inner) => [inner], 1);
  const doubtful = [nest(41), { 'a.b': 1 }, { 'a.b': 1 }, [{ $set: 1 }], new ObjectId()];
  const safe = [nest(24), { a: new Date(), b$: Buffer.from('a') }];

  expect(doubtful.filter((value) => !encodePayload(value).mayBeRefused)).toEqual([]);
  expect(safe.filter((value) => encodePayload(value).mayBeRefused)).toEqual([]);
  const forOwnDriver = new Codec(BSON, undefined, { driver: () => BSON, warn: () => {} });
  expect(forOwnDriver.encode({ id: new ObjectId() }).mayBeRefused).toBe(false);
  expect([24, 25].map((levels) => fromStored({ message: nest(levels) }).mayBeRefused)).toEqual([false, true]);
});
