import fc from 'fast-check';
import { BSON, ObjectId } from 'mongodb';
import { busOf } from '../../src/bus/bus';
import { findDecoder } from '../../src/channel/find-decoder';
import { countOf, partsOf } from '../../src/channel/format';
import { Reader } from '../../src/channel/reader';
import { decodeEnvelope, Skipped, UndecodedParts } from '../../src/channel/undecoded';
import { READ_OPTIONS } from '../../src/database/database';
import { cleanUp, freshDb, open, range, take, TRANSPORTS, until } from '../support/harness';
import { isDriverBefore6 } from '../support/versions';

const id = new ObjectId('0123456789abcdef01234567');
const EVERY_TYPE = [
  ...[
    1.5,
    7,
    'é',
    true,
    null,
    new Date(5),
    id,
    {},
    [],
    new BSON.Binary(Buffer.from('abc')),
    new BSON.UUID('0'.repeat(32)),
  ],
  ...[new BSON.BSONRegExp('(?<', 'i'), new BSON.Code('f'), new BSON.Code('f', { a: 1 }), new BSON.BSONSymbol('s')],
  ...[new BSON.Timestamp({ t: 1, i: 2 }), BSON.Long.MAX_VALUE, new BSON.Decimal128('1.5'), new BSON.DBRef('c', id)],
  ...[new BSON.MinKey(), new BSON.MaxKey()],
];

it('steps over any part, and gives the others their content and their place, as decoding all would', () => {
  const topic = fc.oneof(fc.constantFrom('a', 'b', 'é', '', 'x'.repeat(300)), fc.stringMatching(/^[ab\0]{1,9}$/));
  const anything = fc.oneof(fc.constantFrom<unknown>(...EVERY_TYPE), fc.array(fc.constantFrom<unknown>(...EVERY_TYPE)));
  const field = fc.oneof(
    fc.tuple(fc.constant('event'), topic),
    fc.tuple(fc.constantFrom('event', 'events', 'message', 'messages', 'messages', 'packed'), anything),
  );
  const part = fc.oneof({ arbitrary: fc.array(field).map(Object.fromEntries), weight: 9 }, anything);
  const placesOf = (parts: any[], wants: (topic: string) => boolean) => {
    let next = 0;
    return parts
      .flatMap((each) => {
        const first = next;
        next += each === null ? 0 : countOf(each);
        return each instanceof Skipped || (typeof each?.event === 'string' && !wants(each.event))
          ? []
          : [[first, each]];
      })
      .concat([[next]]);
  };
  let skipped = 0;

  const property = fc.property(fc.array(part), anything, anything, fc.nat(2), (packed, before, after, remainder) => {
    const bytes = BSON.serialize({ before, v: 1, packed, after });
    const wants = (topic: string) => topic.length % 3 === remainder || topic.startsWith('b');
    const whole = BSON.deserialize(bytes, READ_OPTIONS);
    const document = decodeEnvelope(bytes, findDecoder(ObjectId)!);
    const parts = partsOf(document, wants);
    skipped += parts.filter((each) => each instanceof Skipped).length;

    expect({ ...document, packed: 0 }).toEqual({ ...whole, packed: 0 });
    expect(placesOf(parts, wants)).toEqual(placesOf(whole.packed, wants));
  });
  fc.assert(property, { seed: 3, numRuns: 500 });
  expect(skipped).toBeGreaterThan(200);
});

it('tells apart more topics than it remembers', () => {
  const topics = range(30_000).map((n) => `room.${n}`);
  const bytes = BSON.serialize({ v: 1, packed: topics.map((event) => ({ event })) });
  const asked: string[] = [];
  partsOf(decodeEnvelope(bytes, findDecoder(ObjectId)!), (topic) => !asked.push(topic));

  expect(asked.join()).toBe(topics.join());
});

describe.each(TRANSPORTS)('on the $transport transport', ({ transport, uri }) => {
  it('processes that share the topics out get their own, with the cursors that a reader of all has', async () => {
    const db = freshDb(uri);
    const topics = range(6).map((n) => `room.${n}`);
    const shares = [topics, topics.slice(0, 1), topics.slice(1, 4), topics.slice(4)];
    const readers = shares.map(() => open(db, { transport }));
    const iterators = readers.map((reader, n) => reader.messages(shares[n]!));
    await Promise.all(readers.map((reader) => reader.ready()));
    const publisher = open(db, { transport });
    for (const round of range(100)) {
      const payload = (n: number) => ({ id, round, packed: [{ n }], undecoded: [{ n }], ...(n === 4 && { big: 1n }) });
      await Promise.all(range(9).map((n) => publisher.publish(topics[n < 6 ? n : 5]!, payload(n))));
    }

    const all = await take(iterators[0]!, 900);
    expect(all[4]!.payload).toEqual({ id, round: 0, packed: [{ n: 4 }], undecoded: [{ n: 4 }], big: 1n });
    for (const n of [1, 2, 3]) {
      const own = all.filter(({ topic }) => shares[n]!.includes(topic));
      expect(await take(iterators[n]!, own.length)).toEqual(own);
    }
    expect(await take(readers[1]!.messages(topics, { after: all[6]!.cursor }), 893)).toEqual(all.slice(7));
  });

  it('the live reader is given the parts undecoded', async () => {
    const pubsub = open(freshDb(uri), { transport });
    await pubsub.ready();
    const { channel } = busOf(pubsub);
    const stopped = new AbortController();
    cleanUp(() => stopped.abort());
    const documents: any[] = [];
    let isListening = false;
    const sink = {
      takesUndecoded: true,
      entry: ({ document }: any) => void documents.push(document),
      gap() {},
      listening: () => void (isListening = true),
    };
    const reader = new Reader(channel, channel.transport.follow('now'), sink, stopped.signal);
    await reader.position();
    void reader.run();
    // What is written before the cursor opens is fetched by its id, and decoded whole.
    await until(() => isListening);
    await pubsub.publish('t', 1);

    // The oldest drivers decode a whole change, whatever they are asked.
    const isDecoded = transport === 'change-stream' && isDriverBefore6(6);
    expect((await until(() => documents[0])).packed).toBeInstanceOf(isDecoded ? Array : UndecodedParts);
  });
});
