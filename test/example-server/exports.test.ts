import { MongoClient } from 'mongodb';
import { WorkQueues } from '../../src';
import { resumingClient } from '../graphql/resume/support';
import { connectTo, watch } from '../graphql/sockets';
import { cleanUp, connect, next, open, range, STANDALONE, stopLater, until } from '../support/harness';
import { post, ServerProcess } from './server-process';

const START = 'mutation ($seconds: Int!) { startExport(seconds: $seconds) { id } }';
const CANCEL = 'mutation ($id: ID!) { cancelExport(id: $id) }';
const WATCH = 'subscription ($id: ID!) { export(id: $id) { state percent } }';

const uriOf = (database: string) => STANDALONE.replace('/?', `/${database}?`);
const queuesOn = (database: string) => new WorkQueues({ pubsub: open(connect(STANDALONE, database)) });
const portOf = (url: string) => Number(new URL(url).port);
const start = async (url: string, seconds: number) => (await post(url, START, { seconds })).data.startExport.id;
const cancel = async (url: string, id: string) => (await post(url, CANCEL, { id })).data.cancelExport;

async function follow(url: string, id: string) {
  const remote = await resumingClient(portOf(url), {}, { retryWait: () => new Promise((go) => setTimeout(go, 50)) });
  const seen = { records: [] as any[], end: undefined as unknown };
  remote.client.subscribe(
    { query: WATCH, variables: { id } },
    {
      next: ({ data, errors }) => seen.records.push(data?.export ?? errors),
      error: (error) => (seen.end = error),
      complete: () => (seen.end = 'complete'),
    },
  );
  return Object.assign(seen, remote);
}

describe('two servers', () => {
  const database = `example_exports_${process.pid}`;
  let servers: ServerProcess[];
  let one: string;
  let two: string;
  beforeAll(async () => {
    servers = range(2).map(() => new ServerProcess({ MONGODB_URI: uriOf(database) }));
    [one, two] = await Promise.all([servers[0]!.url(), servers[1]!.url()]);
  });
  afterAll(async () => {
    await Promise.all(servers.map((server) => server.stop()));
    const client = new MongoClient(uriOf(database));
    await client.db().dropDatabase();
    await client.close();
  });

  it('both show an export, a late subscriber its present state, and either cancels it [slow]', async () => {
    const id = await start(one, 60);
    const early = [await follow(one, id), await follow(two, id)];
    await until(() => early.every(({ records }) => records.at(-1)?.percent > 0));
    const late = await follow(two, id);
    await until(() => late.records.length > 0);
    expect(late.records[0].percent).toBeGreaterThan(0);

    expect([await cancel(two, id), await cancel(one, id)]).toEqual([true, false]);
    const after = await follow(one, id);
    for (const each of [...early, late, after]) {
      expect(await until(() => each.end)).toBe('complete');
      expect(each.records.at(-1).state).toBe('CANCELLED');
    }
    expect(after.records).toHaveLength(1);
  });

  it('treat a job of another queue like one that does not exist [slow]', async () => {
    const queues = queuesOn(database);
    await queues.bind('payroll', 'pay');
    const { id: foreign } = (await queues.publish('pay'))[0]!;
    const client = connectTo(one);
    for (const id of [foreign, '0'.repeat(24), '', 'x'.repeat(5000)]) {
      const { failed, errors } = await next(watch(client, WATCH, { id }));
      expect(failed ?? errors).toMatchObject([{ extensions: { code: 'NOT_FOUND' } }]);
      expect(await cancel(one, id)).toBe(false);
    }
    expect(await queues.find({ id: foreign })).toMatchObject([{ state: 'waiting' }]);
  });

  it('store 20 exports at most, however requests race, and make room from those that have ended [slow]', async () => {
    const queues = queuesOn(database);
    await queues.pause('exports');
    for (const round of range(2)) {
      const answers = await Promise.all(range(40).map((n) => post(n % 2 ? one : two, START, { seconds: 60 })));
      const ids = answers.flatMap(({ data }) => data?.startExport.id ?? []);
      expect([round, ids.length]).toEqual([round, 20]);
      expect(answers.flatMap(({ errors }) => errors?.[0].extensions.code ?? [])).toEqual(
        Array(20).fill('TOO_MANY_JOBS'),
      );
      expect((await queues.find({ queue: 'exports' })).map(({ id }) => id)).toEqual(ids.sort());
      await queues.cancel({ queue: 'exports' });
    }
    await queues.resume('exports');
  });

  it('refuse a duration out of range, and a schedule on the topic of exports [slow]', async () => {
    for (const seconds of [0, 61]) {
      const { errors } = await post(one, START, { seconds });
      expect(errors[0].extensions).toEqual({ code: 'BAD_USER_INPUT', argument: 'seconds' });
    }
    const { errors } = await post(one, 'mutation { scheduleTopic(topic: "internal.export", delayMs: 0) { key } }');
    expect(errors[0].extensions.code).toBe('FORBIDDEN');
  });
});

it.each(['SIGINT', 'SIGKILL'] as const)(
  'goes on to the end with no gap, after %s to the server that runs and shows it [slow]',
  async (signal) => {
    const database = `example_${signal}_${process.pid}`;
    const db = connect(STANDALONE, database);
    cleanUp(() => db.dropDatabase());
    const queues = queuesOn(database);
    const first = stopLater(new ServerProcess({ MONGODB_URI: uriOf(database) }));
    const id = await start(await first.url(), 4);
    const seen = await follow(await first.url(), id);
    await until(() => seen.records.at(-1)?.percent > 0);

    await first.kill(signal);
    seen.proxy.cut({ refuse: true });
    // The job stands still, so that its present record is known.
    await queues.pause('exports');
    const second = stopLater(new ServerProcess({ MONGODB_URI: uriOf(database) }));
    const port = portOf(await second.url());
    const { state, progress } = (await queues.find({ id }))[0]!;
    expect(state).toBe(signal === 'SIGINT' ? 'waiting' : 'running');
    const had = seen.records.length;
    seen.route.port = port;
    seen.proxy.restore();
    await until(() => seen.records.length > had || seen.end);
    expect(seen.records[had]).toEqual({ state: state.toUpperCase(), percent: progress });

    await queues.resume('exports');
    expect(await until(() => seen.end)).toBe('complete');
    expect(seen.records.at(-1)).toEqual({ state: 'DONE', percent: 100 });
    const percents = seen.records.map(({ percent }) => percent);
    expect(percents).toEqual(percents.toSorted((a, b) => a - b));
    expect(seen.gaps).toEqual([]);
  },
);
