import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { post, ServerProcess } from '../example-server/server-process';
import { resumingClient } from '../graphql/resume/support';
import { freshDb, next, open, REPLICA_SET, stopLater, until, uriOf } from '../support/harness';

it('the example server delivers a scheduled event to a resuming client, on driver 6.0.0 with change streams', async () => {
  const db = freshDb(REPLICA_SET);
  const watcher = open(db, { transport: 'change-stream' });
  const fired = watcher.asyncIterator('news');
  await watcher.ready();
  const NODE_OPTIONS = `--import=${pathToFileURL(resolve('test/support/use-driver.mjs')).href}`;
  const MONGODB_URI = `${uriOf(REPLICA_SET, db)}&appName=oldest`;
  const server = stopLater(
    new ServerProcess({ MONGODB_URI, NODE_OPTIONS, TEST_DRIVER: 'mongodb-6.0', TSX_TSCONFIG_PATH: 'tsconfig.json' }),
  );
  const url = await server.url();
  const { client, positions, offline, gaps } = await resumingClient(Number(new URL(url).port));
  const events = client.iterate({ query: 'subscription { topicEvents(topic: "news") { payload } }' });
  await until(() => positions() > 0);
  const schedule = async (payload: string) => {
    const mutation = `mutation { scheduleTopic(topic: "news", payload: "${payload}", delayMs: 10) { key } }`;
    expect((await post(url, mutation)).errors).toBeUndefined();
    await next(fired);
  };

  await offline(() => schedule('missed'));
  expect(await next(events)).toEqual({ data: { topicEvents: { payload: 'missed' } } });
  await schedule('live');

  expect([await next(events), gaps]).toEqual([{ data: { topicEvents: { payload: 'live' } } }, []]);
  const { inprog } = await db.admin().command({ currentOp: 1, $all: true, appName: 'oldest' });
  expect(new Set(inprog.map(({ clientMetadata }: any) => clientMetadata.driver.version))).toEqual(new Set(['6.0.0']));
});
