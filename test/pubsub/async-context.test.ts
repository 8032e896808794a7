// Applications keep a tenant or a transaction in AsyncLocalStorage. No user code may run in another caller's.
import { AsyncLocalStorage } from 'node:async_hooks';
import { MongodbEmitter } from '../../src/adapters/emitter';
import OldScheduler from '../../src/adapters/mongo-scheduler-more';
import { createEventTarget } from '../../src/adapters/yoga';
import { follow, resumingClient, serve } from '../graphql/resume/support';
import { cleanUp, closeLater, freshDb, next, open, range, TRANSPORTS, until } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';

function setUp() {
  const tenant = new AsyncLocalStorage<string>();
  cleanUp(() => tenant.disable());
  const seen: Record<string, string> = {};
  const note = (name: string) => () => void (seen[name] = tenant.getStore() ?? 'none');
  const all = async (count: number) => (await until(() => Object.keys(seen).length >= count)) && seen;
  return { tenant, note, all };
}

it.each(TRANSPORTS)(
  'runs each callback in the context of its own subscribe, on $transport',
  async ({ transport, uri }) => {
    const { tenant, note, all } = setUp();
    const pubsub = tenant.run('creator', () => open(freshDb(uri), { transport }));
    await tenant.run('a', () => pubsub.subscribe('t', note('a')));
    await tenant.run('b', () => pubsub.subscribe('t', note('b')));
    await pubsub.subscribe('t', note('outside'));

    await tenant.run('publisher', () => pubsub.publish('t', 1));
    await tenant.run('c', () => pubsub.subscribe('t', note('replay'), { after: 'earliest' }));

    expect(await all(4)).toEqual({ a: 'a', b: 'b', outside: 'none', replay: 'c' });
  },
);

it('keeps what a callback or a handler enters from the next one', async () => {
  const { tenant } = setUp();
  const db = freshDb();
  const pubsub = open(db);
  const queues = openQueues(db, { pubsub });
  const seen: unknown[] = [];
  const enter = () => {
    seen.push(tenant.getStore());
    tenant.enterWith('entered');
  };
  await Promise.all([pubsub.subscribe('t', enter), pubsub.subscribe('t', enter), queues.bind('q', 'job')]);
  tenant.run('worker', () => queues.work('q', enter));

  await Promise.all(range(2).map((n) => pubsub.publish('t', n)));
  await until(() => seen.length === 4);
  await tenant.run('publisher', () => Promise.all(range(50).map(() => queues.publish('job'))));

  await until(() => seen.length === 54);
  expect(seen).toEqual([...Array(4).fill(undefined), ...Array(50).fill('worker')]);
});

it("runs listeners, adapters and payload hooks in nobody's context", async () => {
  const { tenant, note, all } = setUp();
  const db = freshDb();
  const through = (name: string) => (value: unknown) => (note(name)(), value);
  const options = {
    commonMessageHandler: through('commonMessageHandler'),
    serializer: { serialize: (value: unknown) => value, deserialize: through('deserialize') },
  };

  await tenant.run('first', async () => {
    const pubsub = open(db, options).on('status', note('status')).on('error', note('error'));
    const iterator = pubsub.asyncIterator('t');
    new MongodbEmitter({ pubsub }).on('t', note('emitter'));
    createEventTarget({ pubsub }).addEventListener('t', note('yoga'));
    createEventTarget({ pubsub }).addEventListener('t', () => JSON.parse('{'));
    const scheduler = openScheduler(db, { pubsub }).on('fired', note('fired'));
    await Promise.all([scheduler.start(), scheduler.schedule({ topic: 't' })]);
    await next(iterator);
    await closeLater(new OldScheduler(db).on('old', note('old scheduler'))).schedule({ name: 'old' });
  });

  expect(new Set(Object.values(await all(8)))).toEqual(new Set(['none']));
});

it('runs a resuming subscription in its own context, also when a gap starts it again', async () => {
  const { tenant } = setUp();
  const db = freshDb();
  const runs: unknown[] = [];
  const { pubsub, port } = await serve(db, {
    resolver: (pubsub, { room }) => (runs.push([room, tenant.getStore()]), pubsub.asyncIterator('t')),
    // As a middleware that gives each socket its tenant.
    prepare: (server) => {
      const tenants = ['a', 'b'];
      server.prependListener('connection', (socket: any) => {
        const [name, emit] = [tenants.shift()!, socket.emit.bind(socket)];
        socket.emit = (...args: unknown[]) => tenant.run(name, emit, ...args);
      });
    },
  });
  for (const room of ['a', 'b']) {
    const { client, positions } = await resumingClient(port);
    follow(client, { room });
    await until(() => positions() > 0);
  }

  await pubsub.reset({ force: true });

  await until(() => runs.length === 4);
  expect(runs).toEqual(['a', 'b', 'a', 'b'].map((name) => [name, name]));
});
