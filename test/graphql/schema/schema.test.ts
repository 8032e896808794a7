import { makeExecutableSchema } from '@graphql-tools/schema';
import { buildSchema, graphql, GraphQLScalarType, parse, visit } from 'graphql';
import { freePort } from '../../../scripts/ports';
import { createEventsSchema } from '../../../src/graphql';
import { connect, failure, freshDb, next, range } from '../../support/harness';
import { refusal, setUp } from './api';

const PAGE = 'query ($after: String) { schedules(first: 2, after: $after) { nodes { key } endCursor hasNextPage } }';

describe('the fields', () => {
  it('publishes a payload from a literal, from variables, or none', async () => {
    const { pubsub, run } = setUp();
    const payloads = pubsub.asyncIterator('ann.a');
    const result = await run(
      `mutation ($n: JSON) {
        a: publishTopic(topic: "ann.a", payload: { list: [1, $n], text: "$ne" })
        b: publishTopic(topic: "ann.a", payload: $n)
        c: publishTopic(topic: "ann.a")
      }`,
      { n: false },
    );
    expect(result).toEqual({ data: { a: true, b: true, c: true } });
    expect([await next(payloads), await next(payloads), await next(payloads)]).toEqual([
      { list: [1, false], text: '$ne' },
      false,
      null,
    ]);
  });

  it('stores a schedule and shows all of it', async () => {
    const { run } = setUp();
    const fields =
      'key topic payload status at delayMs cron everyMs timezone startAt endAt limit misfire nextRunAt lastRunAt runCount';
    const { data } = await run(`mutation {
      scheduleTopic(key: "k", topic: "ann.a", payload: [1], cron: "0 9 * * *", timezone: "Asia/Tokyo", at: null,
        startAt: "2100-01-01T00:00", endAt: "2101-01-01T00:00:00Z", limit: 3, misfire: SKIP) { ${fields} }
    }`);
    expect(data.scheduleTopic).toEqual({
      ...{ key: 'k', topic: 'ann.a', payload: [1], status: 'ACTIVE', at: null, delayMs: null, everyMs: null },
      ...{ cron: '0 9 * * *', timezone: 'Asia/Tokyo', limit: 3, misfire: 'SKIP', lastRunAt: null, runCount: 0 },
      ...{
        startAt: '2099-12-31T15:00:00.000Z',
        endAt: '2101-01-01T00:00:00.000Z',
        nextRunAt: '2100-01-01T00:00:00.000Z',
      },
    });
    expect((await run(`{ schedule(key: "k") { ${fields} } }`)).data.schedule).toEqual(data.scheduleTopic);
  });

  it('pauses, resumes, triggers and cancels, and says so when there is no such schedule', async () => {
    const { pubsub, scheduler, run } = setUp();
    const change = async (action: string) => (await run(`mutation { done: ${action}Schedule(key: "k") }`)).data.done;
    const payloads = pubsub.asyncIterator('ann.a');
    await scheduler.schedule({ key: 'k', topic: 'ann.a', payload: 1, cron: '@yearly' });

    expect([await change('pause'), (await scheduler.get('k'))?.status]).toEqual([true, 'paused']);
    expect([await change('resume'), (await scheduler.get('k'))?.status]).toEqual([true, 'active']);
    expect([await change('trigger'), await next(payloads)]).toEqual([true, 1]);
    expect(await change('cancel')).toBe(true);
    expect(await Promise.all(['pause', 'resume', 'trigger', 'cancel'].map(change))).toEqual([
      false,
      false,
      false,
      false,
    ]);
    expect(await run('{ schedule(key: "k") { key } }')).toEqual({ data: { schedule: null } });
  });

  it('pages through schedules, also those that are due at one time', async () => {
    const { scheduler, run } = setUp();
    await scheduler.scheduleMany(range(4).map((n) => ({ key: `é:${n}`, topic: 'ann.a', at: '2100-01-01T00:00Z' })));
    const first = (await run(PAGE)).data.schedules;
    const second = (await run(PAGE, { after: first.endCursor })).data.schedules;
    expect(first).toMatchObject({ nodes: [{ key: 'é:0' }, { key: 'é:1' }], hasNextPage: true });
    expect(second).toMatchObject({ nodes: [{ key: 'é:2' }, { key: 'é:3' }], hasNextPage: false });
    expect((await run(PAGE, { after: second.endCursor })).data.schedules).toEqual({
      nodes: [],
      endCursor: null,
      hasNextPage: false,
    });
  });

  it('previews five runs', async () => {
    const { data } = await setUp().run('{ previewRuns(cron: "0 9 * * *", timezone: "Asia/Kolkata") }');
    expect(data.previewRuns).toEqual(range(5).map(() => expect.stringMatching(/T03:30:00.000Z$/)));
  });

  it('sends a bigint that the server has stored as text', async () => {
    const { scheduler, run } = setUp();
    await scheduler.schedule({ key: 'k', topic: 'ann.a', payload: { n: [2n ** 60n], at: new Date(0) }, delayMs: 1 });
    const { data } = await run('{ schedule(key: "k") { payload } }');
    expect(data.schedule.payload).toEqual({ n: ['1152921504606846976'], at: '1970-01-01T00:00:00.000Z' });
  });

  it('describes every type, field, argument and value', () => {
    const { pubsub, scheduler } = setUp();
    const { typeDefs } = createEventsSchema({ pubsub, scheduler, authorize: () => true });
    const undescribed: string[] = [];
    visit(parse(typeDefs), {
      enter: (node: any) =>
        void (/Definition$/.test(node.kind) && !node.description && undescribed.push(node.name.value)),
    });
    expect(undescribed).toEqual(['Query', 'Mutation', 'Subscription']);
    expect(buildSchema(typeDefs).getType('TopicEvent')).toBeDefined();
  });
});

describe('bad input', () => {
  const schedule = (args: string) => `mutation { scheduleTopic(topic: "ann.a", ${args}) { key } }`;

  it.each([
    ['topic', 'mutation { publishTopic(topic: "") }', /is empty/],
    ['payload', `mutation { publishTopic(topic: "ann.a", payload: "${'é'.repeat(131_072)}") }`, /262146 bytes.*262144/],
    ['payload', schedule(`payload: "${'x'.repeat(262_143)}"`), /at most 262144/],
    ['payload', schedule(`payload: ${'['.repeat(99)}${']'.repeat(99)}`), /nested/],
    ['key', schedule('key: ""'), /is empty/],
    ['key', 'mutation { cancelSchedule(key: "") }', /is empty/],
    ['cron', schedule('cron: "0 9 * *"'), /has 4 fields/],
    ['timezone', schedule('cron: "@daily", timezone: "Mars"'), /not a known time zone/],
    ['everyMs', schedule('everyMs: 999'), /at least 1000/],
    ['delayMs', schedule('delayMs: -1'), /from 0/],
    ['at', schedule('at: "tomorrow"'), /not ISO 8601/],
    ['at', schedule('at: { ne: null }'), /is an object/],
    ['at', schedule('at: "2100-01-01T00:00Z", delayMs: 1'), /set together/],
    ['limit', schedule('limit: 1'), /bounds a recurring/],
    ['endAt', schedule('cron: "@daily", endAt: "2001-01-01T00:00Z"'), /would never run/],
    ['first', '{ schedules(first: 101) { endCursor } }', /from 1 to 100/],
    ['after', '{ schedules(after: "x") { endCursor } }', /not a page's cursor/],
    ['count', '{ previewRuns(cron: "@daily", count: 26) }', /from 1 to 25/],
  ])('is refused with its cause and the argument %s (%#)', async (argument, source, message) => {
    const { run, reported } = setUp();
    expect((await run(source)).errors).toEqual(refusal('BAD_USER_INPUT', message, argument));
    expect(reported).toEqual([]);
  });

  it('is measured by the limits that the application sets', async () => {
    const { run } = setUp({
      limits: { maxPayloadBytes: 5, minIntervalMs: 120_000, maxPageSize: 1, maxPreviewCount: 2 },
    });
    const refused = async (source: string) => (await run(source)).errors?.[0].extensions.argument;
    expect(await refused(schedule('payload: "abc", everyMs: 120000'))).toBeUndefined();
    expect(await refused(schedule('cron: "*/2 * * * *"'))).toBeUndefined();
    expect(await refused(schedule('payload: "abcd"'))).toBe('payload');
    expect(await refused(schedule('everyMs: 119999'))).toBe('everyMs');
    expect(await refused(schedule('cron: "0,30,59 * * * *"'))).toBe('cron');
    expect(await refused(schedule('cron: "H/2 * * * *"'))).toBeUndefined();
    expect(await refused(schedule('cron: "H * * * * *"'))).toBe('cron');
    expect(await refused('{ previewRuns(cron: "H * * * *", key: "report") }')).toBeUndefined();
    expect(await refused('{ previewRuns(cron: "H * * * *") }')).toBe('cron');
    expect(await refused('{ schedules(first: 2) { endCursor } }')).toBe('first');
    expect((await run('{ schedules { nodes { key } } previewRuns(cron: "@daily") }')).data).toEqual({
      schedules: { nodes: [expect.anything()] },
      previewRuns: [expect.any(String), expect.any(String)],
    });
  });

  it.each([
    [{ authorize: undefined }, 'authorize is undefined'],
    [{ scheduler: {} }, 'scheduler is not a Scheduler'],
    [{ pubsub: {} }, 'pubsub is not a MongodbPubSub'],
    [{ limits: { maxPageSize: 0 } }, 'limits.maxPageSize is 0'],
    [{ limits: { maxPagesize: 1 } }, 'Did you mean "maxPageSize"'],
  ])('in the options is refused at once: %j', (options: any, message) => {
    expect(() => setUp(options)).toThrow(failure('INVALID_ARGUMENT', message));
  });
});

describe("the server's own failures", () => {
  const PUBLISH = 'mutation { publishTopic(topic: "ann.a") }';

  it('hides a driver error, and reports it', async () => {
    const { db, scheduler, run, reported } = setUp();
    await scheduler.count();
    await db.command({ collMod: 'mubsub_schedules', validator: { secret: 1 } });
    const result = await run('mutation { scheduleTopic(topic: "ann.a") { key } }');
    expect(result.errors).toEqual(refusal('INTERNAL_SERVER_ERROR', /^The server could not do this/));
    expect(reported).toEqual([expect.objectContaining({ message: expect.stringContaining('failed validation') })]);
  });

  it('does not blame the client for a wrong channel', async () => {
    const db = freshDb();
    await db.createCollection('mubsub');
    expect((await setUp({}, db).run(PUBLISH)).errors).toEqual(
      refusal('INTERNAL_SERVER_ERROR', /^The server could not/),
    );
  });

  it('does not say where an unreachable database is', async () => {
    const port = await freePort();
    const db = connect(`mongodb://user:secret@127.0.0.1:${port}`, 'app', { serverSelectionTimeoutMS: 50 });
    const result = await setUp({}, db).run(PUBLISH);
    expect(result.errors).toEqual(refusal('TIMEOUT'));
    expect(JSON.stringify(result)).not.toMatch(new RegExp(`${port}|secret|127`));
  });
});

describe('merging', () => {
  it.each(['first', 'last'])("keeps the application's Query, JSON and DateTime when it comes %s", async (place) => {
    const { pubsub, scheduler } = setUp();
    const events = createEventsSchema({ pubsub, scheduler, authorize: () => true });
    const app = {
      typeDefs: 'scalar JSON scalar DateTime type Query { now: DateTime }',
      resolvers: {
        Query: { now: () => new Date(2000) },
        JSON: new GraphQLScalarType({ name: 'JSON', serialize: (value) => JSON.stringify(value) }),
        DateTime: new GraphQLScalarType({
          name: 'DateTime',
          serialize: (date: any) => date.getTime() / 1000,
          parseValue: (seconds: any) => new Date(seconds * 1000),
        }),
      },
    };
    const parts = place === 'first' ? [app, events] : [events, app];
    const schema = makeExecutableSchema({
      typeDefs: parts.map((part) => part.typeDefs),
      resolvers: parts.map((part) => part.resolvers),
    });
    await graphql({
      schema,
      source: 'mutation { scheduleTopic(key: "k", topic: "a", payload: [1], at: 5e9) { key } }',
    });
    const result = await graphql({ schema, source: '{ now schedule(key: "k") { payload nextRunAt } }' });
    expect(result).toEqual({ data: { now: 2, schedule: { payload: '[1]', nextRunAt: 5e9 } } });
  });
});
