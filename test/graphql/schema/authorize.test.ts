import { GraphQLError } from 'graphql';
import { Scheduler } from '../../../src';
import type { AccessRequest } from '../../../src/graphql';
import { freshDb, open, range, takeUntilLast } from '../../support/harness';
import { ownTopics, refusal, setUp } from './api';

const BOBS = { key: 'k', topic: 'bob.secret', payload: 'secret', at: '2100-01-01T00:00Z' };
const BY_KEY = {
  read: '{ schedule(key: "k") { payload } }',
  schedule: 'mutation { scheduleTopic(key: "k", topic: "ann.a", delayMs: 1e6) { payload } }',
  cancel: 'mutation { cancelSchedule(key: "k") }',
  pause: 'mutation { pauseSchedule(key: "k") }',
  resume: 'mutation { resumeSchedule(key: "k") }',
  trigger: 'mutation { triggerSchedule(key: "k") }',
};

describe('a field that names a topic', () => {
  it.each([
    ['publish', 'bob.a', 'mutation { publishTopic(topic: "bob.a") }'],
    ['schedule', 'bob.a', 'mutation { scheduleTopic(topic: "bob.a") { key } }'],
    ['read', 'bob.a', '{ schedules(topic: "bob.a") { endCursor } }'],
    ['preview', '', '{ previewRuns(cron: "@daily") }'],
  ])('asks about %s, and does nothing if refused', async (action, topic, source) => {
    const authorize = jest.fn(async () => false);
    const { pubsub, scheduler, run } = setUp({ authorize });
    expect((await run(source)).errors).toEqual(refusal('FORBIDDEN', new RegExp(action)));
    expect(authorize.mock.calls).toEqual([[{ action, topic }, { user: 'ann' }]]);
    expect([pubsub.stats().published, await scheduler.count()]).toEqual([0, 0]);
  });

  it.each([undefined, 'yes', 1, {}])('takes the answer %j as a refusal', async (answer) => {
    const { run } = setUp({ authorize: () => answer as any });
    expect((await run('mutation { publishTopic(topic: "a") }')).errors).toEqual(refusal('FORBIDDEN'));
  });

  it('passes on a GraphQLError of authorize, and hides any other', async () => {
    const { run, reported } = setUp({
      authorize: ({ topic }) => {
        throw topic === 'a'
          ? new GraphQLError('Sign in.', { extensions: { code: 'WHO' } })
          : new Error('ldap://secret');
      },
    });
    expect((await run('mutation { publishTopic(topic: "a") }')).errors).toEqual(refusal('WHO', /Sign in/));
    expect((await run('mutation { publishTopic(topic: "b") }')).errors).toEqual(
      refusal('INTERNAL_SERVER_ERROR', /^The server/),
    );
    expect(reported.map(({ message }) => message)).toEqual(['ldap://secret']);
  });
});

describe('a field that takes a key', () => {
  it.each(Object.entries(BY_KEY))(
    "refuses to %s another's schedule, and keeps its topic secret",
    async (action, source) => {
      const authorize = jest.fn(ownTopics);
      const { scheduler, run } = setUp({ authorize });
      const before = await scheduler.schedule(BOBS);
      const result = await run(source);
      expect(result.errors).toEqual(refusal('FORBIDDEN'));
      expect(authorize).toHaveBeenLastCalledWith({ action, topic: 'bob.secret' }, { user: 'ann' });
      expect(JSON.stringify(result)).not.toContain('secret');
      expect(await scheduler.get('k')).toEqual(before);
    },
  );

  it.each(['schedule', 'cancel', 'pause', 'resume', 'trigger'] as const)(
    "does not %s another's schedule that takes the key while authorize is deciding",
    async (action) => {
      let before;
      const { pubsub, scheduler, run } = setUp({
        authorize: async (request, context) => {
          if (request.topic === 'ann.old') {
            await scheduler.schedule(BOBS);
            if (action === 'resume') await scheduler.pause('k');
            before = await scheduler.get('k');
          }
          return ownTopics(request, context);
        },
      });
      const published = pubsub.asyncIterator('*', { pattern: true });
      await scheduler.schedule({ ...BOBS, topic: 'ann.old' });

      const { data, errors } = await run(BY_KEY[action]);
      if (action === 'schedule') expect(errors).toEqual(refusal('FORBIDDEN'));
      else expect(data).toEqual({ [`${action}Schedule`]: false });
      expect(await scheduler.get('k')).toEqual(before);
      await pubsub.publish('end', 'last');
      expect(await takeUntilLast(published)).toEqual([]);
    },
  );

  it('gives a new key to exactly one of the users who ask for it at once', async () => {
    const { scheduler, run } = setUp();
    const users = ['ann', 'bob', 'cy'];
    const source =
      'mutation ($key: ID, $topic: String!) { scheduleTopic(key: $key, topic: $topic, delayMs: 1e6) { topic } }';
    for (const key of range(30).map(String)) {
      const results = await Promise.all(users.map((user) => run(source, { key, topic: `${user}.a` }, user)));
      const outcomes = results.map(({ data, errors }) => data?.scheduleTopic.topic ?? errors[0].extensions.code);
      expect(outcomes.sort()).toEqual(['FORBIDDEN', 'FORBIDDEN', (await scheduler.get(key))!.topic]);
    }
  });

  it('lets many processes register one new key at once [slow]', async () => {
    const db = freshDb();
    const schedulers = range(6).map(() => new Scheduler({ pubsub: open(db) }));
    const definitions = range(300).map((n) => ({ key: `${n}`, topic: 'a', cron: '@yearly' }));
    await Promise.all(schedulers.map((scheduler) => scheduler.count()));
    await Promise.all(schedulers.map((scheduler) => scheduler.scheduleMany(definitions)));
    expect(await schedulers[0]!.count()).toBe(300);
  });

  it("moves a user's own schedule to another of their topics", async () => {
    const { scheduler, run } = setUp();
    await scheduler.schedule({ ...BOBS, topic: 'ann.old' });
    expect(await run(BY_KEY.schedule)).toEqual({ data: { scheduleTopic: { payload: null } } });
    expect(await scheduler.list()).toMatchObject([{ key: 'k', topic: 'ann.a' }]);
  });
});

describe('schedules', () => {
  const PAGE = 'query ($after: String) { schedules(first: 2, after: $after) { nodes { key } endCursor hasNextPage } }';
  /** Every 120th is Ann's, and the last are not. */
  const mixed = range(400).map((n) => ({ key: `${n}`, topic: n % 120 === 1 ? 'ann.a' : 'bob.a', at: 5e12 + n }));

  it('fills each page with what the user may read, and asks once for each topic', async () => {
    const asked: AccessRequest[] = [];
    const { scheduler, run } = setUp({
      authorize: (request, context) => asked.push(request) > 0 && ownTopics(request, context),
    });
    await scheduler.scheduleMany(mixed);
    const first = (await run(PAGE)).data.schedules;
    expect(asked).toEqual([
      { action: 'read', topic: 'bob.a' },
      { action: 'read', topic: 'ann.a' },
    ]);
    const second = (await run(PAGE, { after: first.endCursor })).data.schedules;
    expect(first).toMatchObject({ nodes: [{ key: '1' }, { key: '121' }], hasNextPage: true });
    expect(second).toMatchObject({ nodes: [{ key: '241' }, { key: '361' }], hasNextPage: false });
    expect((await run(PAGE, {}, 'cy')).data.schedules).toEqual({ nodes: [], endCursor: null, hasNextPage: false });
  });

  it("asks for a topic rather than search through all of the others' schedules", async () => {
    const { scheduler, run } = setUp({ limits: { maxSkippedSchedules: 100 } });
    await scheduler.scheduleMany(mixed);
    expect((await run(PAGE)).errors).toEqual(refusal('BAD_USER_INPUT', /one topic at a time/, 'topic'));
    expect((await run('{ schedules(topic: "ann.a") { nodes { key } } }')).data.schedules.nodes).toHaveLength(4);
  });
});
