import { MongoClient } from 'mongodb';
import { Mongod } from '../../scripts/mongod/server';
import { connect, next, open, stopLater } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';

it('works with the privileges that the docs name, and says so when one is missing [slow]', async () => {
  const server = stopLater(await Mongod.start({ args: ['--auth'] }));
  await server.command({ createUser: 'root', pwd: 'secret', roles: ['root'] });
  const auth = (username: string) => ({ auth: { username, password: 'secret' }, authSource: 'admin' });
  const root = new MongoClient(server.uri, auth('root'));
  const on = (collection: string, actions: string[]) => ({ resource: { db: 'app', collection }, actions });
  const roles = { publisher: ['insert', 'find'], subscriber: ['find'] };
  for (const [name, actions] of Object.entries(roles)) {
    await root
      .db('admin')
      .command({ createRole: name, roles: [], privileges: [on('', ['listCollections']), on('mubsub', actions)] });
    await root.db('admin').command({ createUser: name, pwd: 'secret', roles: [name] });
  }
  await root.db('admin').command({ createUser: 'app', pwd: 'secret', roles: [{ role: 'readWrite', db: 'app' }] });
  await root.close();
  const as = (user: string) => connect(server.uri, 'app', auth(user));

  const [scheduler, queues] = [openScheduler(as('app')), openQueues(as('app'))];
  await Promise.all([scheduler.start(), queues.bind('q', 't')]);
  const subscriber = open(as('subscriber')).on('error', () => {});
  const iterator = subscriber.asyncIterator('t');
  await subscriber.ready();
  queues.work('q', () => 'worked');

  await open(as('publisher')).publish('t', 'published');
  await scheduler.schedule({ topic: 't', payload: 'scheduled' });
  expect([await next(iterator), await next(iterator), await queues.request('t')]).toEqual([
    'published',
    'scheduled',
    'worked',
  ]);
  await expect(subscriber.publish('t', 1)).rejects.toThrow('not authorized');
});
