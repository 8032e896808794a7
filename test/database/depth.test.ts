import { Mongod } from '../../scripts/mongod/server';
import { freshDb, open, STANDALONE, startChild, takeUntilLast, uriOf } from '../support/harness';
import { openQueues, payloadsOf, setUpScheduler } from '../support/scheduling';
import { failNext } from './support';

const nested = (levels: number): unknown => (levels === 0 ? 1 : { a: nested(levels - 1) });
const TOO_DEEP = /nested more deeply than this server allows.*Flatten it/;
const outcomes = async (calls: Promise<unknown>[]) =>
  (await Promise.allSettled(calls)).map((result) => (result.status === 'fulfilled' ? 'ok' : result.reason.message));
const ONLY_SECOND_FAILS = ['ok', expect.stringMatching(TOO_DEEP), 'ok'];

let server: Mongod;
beforeAll(async () => void (server = await Mongod.start({ args: ['--setParameter', 'maxBSONDepth=50'] })));
afterAll(() => server.stop());

// The server parses the first and refuses to store it. The second fails the whole command.
describe.each([32, 60])('a payload of %d levels, which is too deep for the server, fails alone [slow]', (levels) => {
  const payloads = [1, nested(levels), 2];

  it.each([true, false])('as a message (pack: %s)', async (pack) => {
    const pubsub = open(freshDb(server.uri), { pack }).on('error', () => {});
    const iterator = pubsub.asyncIterator('t');
    await pubsub.ready();

    expect(await outcomes(payloads.map((payload) => pubsub.publish('t', payload)))).toEqual(ONLY_SECOND_FAILS);
    await pubsub.publish('t', 'last');
    expect(await takeUntilLast(iterator)).toEqual([1, 2]);
  });

  it('as a job, and as its result', async () => {
    const queues = openQueues(freshDb(server.uri));
    await queues.bind('q', 't');

    expect(await outcomes(payloads.map((payload) => queues.publish('t', payload)))).toEqual(ONLY_SECOND_FAILS);
    expect(payloadsOf(await queues.find({ queue: 'q' })).sort()).toEqual([1, 2]);

    await queues.bind('results', 'r');
    queues.work('results', ({ payload }) => payloads[payload], { concurrency: 3 });
    const refs = await Promise.all([0, 1, 2].map((index) => queues.publish('r', index)));
    await outcomes(refs.map(([ref]) => ref!.result()));
    const ended = await queues.find({ queue: 'results' });
    expect(ended.sort((a, b) => a.payload - b.payload).map(({ error }) => error ?? 'ok')).toEqual(ONLY_SECOND_FAILS);
  });

  it('as a schedule', async () => {
    const { scheduler, firedWithin } = await setUpScheduler({}, server.uri);

    expect(await outcomes(payloads.map((payload) => scheduler.schedule({ topic: 't', payload })))).toEqual(
      ONLY_SECOND_FAILS,
    );
    await scheduler.start();
    expect(payloadsOf(await firedWithin(50)).sort()).toEqual([1, 2]);
  });
});

it("reports a database that fails while a refused batch is tried one by one to 'error' [slow]", async () => {
  const db = freshDb();
  const child = startChild('failed-batch', { uri: uriOf(STANDALONE, db) });
  await child.next();
  await failNext(db, 'mubsub', ['insert'], { errorCode: 13 });

  child.send('go');

  expect(await child.next()).toEqual({ seen: ['error BSONError', 'error MongoServerError'], backlog: 0 });
});
