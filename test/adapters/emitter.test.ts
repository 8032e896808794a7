import { on, once } from 'node:events';
import { MongodbEmitter } from '../../src/adapters/emitter';
import {
  connect,
  failure,
  freshDb,
  nextEvent,
  open,
  range,
  record,
  STANDALONE,
  take,
  TRANSPORTS,
  until,
} from '../support/harness';

function setUp() {
  const db = freshDb();
  const pubsub = open(db);
  const emitter = new MongodbEmitter({ pubsub });
  const other = new MongodbEmitter({ pubsub: open(connect(STANDALONE, db.databaseName)) });
  /** Resolves when what the emitter has emitted so far is delivered. */
  const settled = async () => {
    const heard = nextEvent(emitter, 'last');
    emitter.emit('last');
    await heard;
  };
  return { pubsub, emitter, other, settled };
}

describe('MongodbEmitter', () => {
  it('carries any number of arguments, falsy ones too, to every instance', async () => {
    const { emitter, other } = setUp();
    const heard = [on(emitter, 'order'), on(other, 'order')];
    await other.ready();
    const calls = [[], [0], ['', false, null], [[1, 2]], [new Date(5), Buffer.from('a')]];
    for (const args of calls) expect(emitter.emit('order', ...args)).toBe(true);

    for (const iterator of heard) expect(await take(iterator, calls.length)).toEqual(calls);
  });

  it("serves Node's events.once, and is left with no listener or subscription", async () => {
    const { pubsub, emitter } = setUp();
    const heard = once(emitter, 'order');
    emitter.emit('order', 1, 2);

    expect(await heard).toEqual([1, 2]);
    expect(emitter.eventNames()).toEqual([]);
    expect(pubsub.stats().subscribers).toBe(0);
  });

  it('calls listeners in order, with their context, and a once listener once', async () => {
    const { emitter, settled } = setUp();
    const calls: unknown[] = [];
    function listener(this: unknown, n: number) {
      calls.push([this === emitter ? 'emitter' : this, n]);
    }
    emitter.on('n', listener).once('n', listener, 'once').addListener('n', listener, 'last');
    emitter.prependListener('n', listener, 'first').prependOnceListener('n', listener, 'first once');
    emitter.emit('n', 1);
    emitter.emit('n', 2);
    await settled();

    expect(calls).toEqual([
      ...['first once', 'first', 'emitter', 'once', 'last'].map((context) => [context, 1]),
      ...['first', 'emitter', 'last'].map((context) => [context, 2]),
    ]);
  });

  it('removes one registration, by its context if given, or all', async () => {
    const { pubsub, emitter, settled } = setUp();
    const contexts: unknown[] = [];
    function listener(this: unknown) {
      contexts.push(this);
    }
    for (const context of ['a', 'b', 'c']) emitter.on('n', listener, context).on('m', listener).on('k', listener);
    emitter.off('n', listener, 'a').removeListener('n', listener).off('n', listener, 'unknown').off('m');
    expect([emitter.eventNames(), emitter.listenerCount('k'), emitter.listeners('n')]).toEqual([
      ['n', 'k'],
      3,
      [listener],
    ]);
    emitter.removeAllListeners('k');
    for (const name of ['n', 'm', 'k']) emitter.emit(name);
    await settled();

    expect(contexts).toEqual(['b']);
    emitter.removeAllListeners();
    expect(pubsub.stats().subscribers).toBe(0);
  });

  it('removes only a once listener if told so, and knows the default context, as EventEmitter3 does', () => {
    const { emitter } = setUp();
    const listener = () => {};
    emitter.on('n', listener).removeListener('n', listener, undefined, true);
    expect(emitter.listenerCount('n')).toBe(1);

    emitter.prependOnceListener('n', listener, 'once').off('n', listener, 'other', true);
    expect(emitter.listenerCount('n')).toBe(2);
    emitter.off('n', listener, null, true);
    expect(emitter.listenerCount('n')).toBe(1);
    emitter.off('n', listener, emitter);
    expect(emitter.listenerCount('n')).toBe(0);
  });

  it('misses nothing of a burst when a once listener adds itself again', async () => {
    const { pubsub, emitter, settled } = setUp();
    const heard: unknown[] = [];
    const listener = (n: number) => {
      heard.push([n, emitter.eventNames().includes('n')]);
      if (n < 2) emitter.once('n', listener);
    };
    await emitter.once('n', listener).ready();
    for (const n of [0, 1, 2, 3]) emitter.emit('n', n);
    await settled();

    expect(heard).toEqual([0, 1, 2].map((n) => [n, false]));
    expect(pubsub.stats().subscribers).toBe(0);
  });

  it('does not call a listener that is added after an event was emitted and acknowledged', async () => {
    const { emitter } = setUp();
    const first = record(emitter, 'n');
    await emitter.ready();
    for (const n of range(20)) {
      await emitter.emitAsync('n', n);
      const heard = once(emitter, 'n');
      emitter.emit('n', 'next');
      expect(await heard).toEqual(['next']);
    }
    expect(first).toHaveLength(40);
  });

  it("keeps 'error' and symbols in its own instance", async () => {
    const { emitter, other } = setUp();
    const symbol = Symbol();
    const heard = [record(emitter, 'error'), record(emitter, symbol as any), record(other, 'error')];
    const last = once(other, 'last');
    await other.ready();
    emitter.emit('error', 'local');
    emitter.emit(symbol, 'local');
    emitter.emit('last');
    await last;

    expect(heard).toEqual([['local'], ['local'], []]);
  });

  it("sends what listeners throw to 'error', and calls the others", async () => {
    const { emitter, settled } = setUp();
    const errors = record(emitter, 'error');
    emitter.on('n', () => JSON.parse('{')).on('n', () => Promise.reject(new Error('later')));
    const heard = record(emitter, 'n');
    emitter.emit('n', 1);
    await settled();
    await settled();

    expect(heard).toEqual([1]);
    expect(errors.map(({ name }) => name)).toEqual(['SyntaxError', 'Error']);
  });

  it("reports a refused event to its 'error' listeners, else to those of pubsub, or by emitAsync", async () => {
    const { pubsub, emitter } = setUp();
    const refusal = failure('INVALID_ARGUMENT', 'payload[0] is a Set');
    for (const listening of [emitter, pubsub]) {
      const error = nextEvent(listening, 'error');
      emitter.emit('n', new Set());
      expect(await error).toEqual(refusal);
    }
    await expect(emitter.emitAsync('n', new Set())).rejects.toEqual(refusal);
  });

  it('shares topics with pubsub', async () => {
    const { pubsub, emitter } = setUp();
    const heard = on(emitter, 'n');
    const payloads = pubsub.asyncIterator('n');
    await pubsub.publish('n', { id: 1 });
    await emitter.emitAsync('n', 1, 2);

    expect(await take(heard, 2)).toEqual([[{ id: 1 }], [1, 2]]);
    expect(await take(payloads, 2)).toEqual([{ id: 1 }, [1, 2]]);
  });

  it('lets go on close, and leaves pubsub open', async () => {
    const { pubsub, emitter } = setUp();
    await emitter.on('n', () => {}).close();

    expect(pubsub.stats().subscribers).toBe(0);
    expect(() => emitter.on('n', () => {})).toThrow(failure('CLOSED'));
    await expect(emitter.emitAsync('n')).rejects.toEqual(failure('CLOSED'));
    await expect(pubsub.publish('n', 1)).resolves.toBeUndefined();
  });

  it('refuses bad arguments', () => {
    const { pubsub, emitter } = setUp();

    expect(() => new MongodbEmitter(pubsub as any)).toThrow(failure('INVALID_ARGUMENT', 'Pass { pubsub'));
    expect(() => emitter.on('n', 5 as any)).toThrow(failure('INVALID_ARGUMENT', 'Pass a function'));
    expect(() => emitter.on('', () => {})).toThrow(failure('INVALID_ARGUMENT', 'is empty'));
    expect(emitter.eventNames()).toEqual([]);
  });
});

describe.each(TRANSPORTS.flatMap((mode) => [true, false].map((pack) => ({ ...mode, pack }))))(
  'MongodbEmitter on the $transport transport, pack: $pack',
  ({ transport, uri, pack }) => {
    it('calls a listener for what is emitted after it was added, and not before, within one tick', async () => {
      const pubsub = open(freshDb(uri), { transport, pack });
      const emitter = new MongodbEmitter({ pubsub });
      const heard: unknown[][] = [];
      // The first round finds the channel closed, and the second open.
      for (const name of ['a', 'b']) {
        emitter.emit(name, 0);
        const first = record(emitter, name);
        // The second of these is left out of its document, which moves the messages behind it.
        for (const n of [1, -1]) void pubsub.publish(name, n, { key: name });
        const single = once(emitter, name);
        emitter.emit(name, 2);
        const second = record(new MongodbEmitter({ pubsub }), name);
        emitter.emit(name, 3);
        await until(() => first.includes(3));
        heard.push([first, await single, second]);
      }

      expect(heard).toEqual(range(2).map(() => [[1, 2, 3], [2], [3]]));
    });

    it('orders what a listener emits and adds in the same way', async () => {
      const emitter = new MongodbEmitter({ pubsub: open(freshDb(uri), { transport, pack }) });
      let heard: unknown[] = [];
      emitter.once('n', () => {
        emitter.emit('n', 'before');
        heard = record(emitter, 'n');
        emitter.emit('n', 'after');
      });
      emitter.emit('n', 'first');
      // With Node's emitter the listener would have run by now.
      emitter.emit('n', 'second');

      await until(() => heard.includes('after'));
      expect(heard).toEqual(['second', 'after']);
    });
  },
);
