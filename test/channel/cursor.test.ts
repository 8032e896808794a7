import fc from 'fast-check';
import { ObjectId } from 'mongodb';
import { checkCursorShape, cursorPrefix, parseCursor } from '../../src/channel/cursor';
import { idFromText, idText } from '../../src/database/id-text';
import { failure } from '../support/harness';

const id = fc.oneof(
  fc.uint8Array({ minLength: 12, maxLength: 12 }).map((bytes) => new ObjectId(Buffer.from(bytes))),
  fc.string({ unit: 'binary' }),
  fc.integer(),
);
const time = fc.option(fc.bigInt({ min: 1n, max: 2n ** 64n - 1n }), { nil: undefined });

it('reads back its own cursors, and refuses them altered or on another channel', () => {
  const property = fc.property(id, time, fc.nat(999), fc.nat(), (_id, time, index, place) => {
    const prefix = cursorPrefix('app.mubsub', { id: idText(_id), time });
    const cursor = checkCursorShape('after', prefix + index);
    const at = place % prefix.length;
    const altered = `${cursor.slice(0, at)}${cursor[at] === '1' ? '2' : '1'}${cursor.slice(at + 1)}`;

    expect(parseCursor('app.mubsub', cursor)).toEqual({ id: idText(_id), time, index });
    expect(idFromText(idText(_id), ObjectId)).toEqual(_id);
    expect(encodeURIComponent(cursor)).toBe(cursor);
    expect(() => parseCursor('app.other', cursor)).toThrow(failure('INVALID_ARGUMENT'));
    expect(() => parseCursor('app.mubsub', altered)).toThrow(failure('INVALID_ARGUMENT'));
  });
  fc.assert(property, { seed: 5, numRuns: 500 });
});

it('never makes a query operator of an id', () => {
  expect(idFromText(idText({ $ne: null }), ObjectId)).toBeNull();
});
