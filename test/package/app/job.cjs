// The main job, and a call through each adapter, on whatever build `load` gives.
const assert = require('node:assert/strict');
const { once } = require('node:events');
const { createServer } = require('node:http');

module.exports = async function run(load, schedulerClass) {
  const { MongoClient } = await load('mongodb');
  const { followCollection, MongodbPubSub, Scheduler, WorkQueues } = await load('graphql-mongodb-events');
  const client = new MongoClient(process.argv[2]);
  const db = client.db();

  const pubsub = new MongodbPubSub({ connectionDb: db });
  const queues = new WorkQueues({ pubsub });
  const scheduler = new Scheduler({ pubsub, queues });
  await scheduler.start();
  const news = pubsub.asyncIterator('news');
  await scheduler.schedule({ topic: 'news', payload: 'tick', cron: '* * * * * *', limit: 1 });
  assert.equal((await news.next()).value, 'tick');

  await queues.bind('sums', 'add');
  queues.work('sums', ({ payload }) => payload[0] + payload[1]);
  assert.equal(await queues.request('add', [1, 2]), 3);

  const { createDashboard } = await load('graphql-mongodb-events/dashboard');
  const server = createServer(createDashboard({ pubsub, scheduler, queues, authorize: () => 'read' }));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  assert.match(await (await fetch(`http://127.0.0.1:${server.address().port}/`)).text(), /<script/);
  server.close().closeAllConnections();

  await db.collection('things').insertOne({ n: 1 });
  const things = followCollection(db.collection('things'), { after: 'earliest' });
  assert.equal((await things.next()).value.document.n, 1);
  await things.return();

  const emitter = new (await load('graphql-mongodb-events/emitter')).MongodbEmitter({ pubsub });
  const target = (await load('graphql-mongodb-events/yoga')).createEventTarget({ pubsub });
  assert.ok((await load('graphql-mongodb-events/yoga')).useResume({ pubsub }).onSubscribe);
  assert.ok((await load('graphql-mongodb-events/client')).createResumingClient);
  const mercurius = (await load('graphql-mongodb-events/mercurius')).createMercuriusPubSub({ pubsub });
  const heard = Promise.all([once(emitter, 'yoga'), once(emitter, 'mercurius')]);
  target.dispatchEvent({ type: 'yoga', detail: 1 });
  mercurius.publish({ topic: 'mercurius', payload: 2 });
  assert.deepEqual(await heard, [[1], [2]]);

  const { importScheduledEvents } = await load('graphql-mongodb-events/mongo-scheduler-more');
  assert.equal((await importScheduledEvents(db)).imported, 0);
  const old = new schedulerClass(process.argv[2]);
  await old.schedule({ name: 'order', data: 3 });
  assert.equal((await once(old, 'order'))[0].data, 3);

  await old.close();
  await pubsub.close();
  await client.close();
  console.log('done');
};
