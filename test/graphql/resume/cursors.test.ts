import { setTimeout as sleep } from 'node:timers/promises';
import { ObjectId } from 'mongodb';
import { withFilter } from '../../../src';
import { freshDb, next, record, until } from '../../support/harness';
import { cursorOf, QUERY, rawFrames, serve, type Setting, setUp } from './support';

const ALICE = { user: 'alice', variables: { room: 'a' } };

/** Alice has a cursor, after which a secret was published. */
async function withSecret(setting?: Setting) {
  const all = await setUp(setting);
  const messages = all.publisher.messages('t');
  await all.publish(['first']);
  const raw = (await next(messages)).cursor;
  const frames = rawFrames(all.server.url, { after: null }, ALICE);
  const cursor = cursorOf(await until(() => frames[0]));
  await all.publish(['secret']);
  await until(() => frames.length > 1);

  /** What a subscription is sent, up to a live message. */
  const attempt = async (after: string, payload: object = ALICE, url = all.server.url) => {
    const sent = rawFrames(url, { after }, payload);
    const { gap } = (await until(() => sent[0])).extensions.resume;
    await all.publish(['last']);
    await until(() => sent.some(({ data }) => data?.feed === 'last'));
    return { gap: gap?.code, values: sent.flatMap(({ data }) => data?.feed ?? []) };
  };
  return { ...all, raw, cursor, attempt };
}

const REPLAYED = { gap: undefined, values: ['secret', 'last'] };
const NOTHING = { gap: 'CURSOR_EXPIRED', values: ['last'] };

it('replays for its owner, on any server, in whichever order the variables come', async () => {
  const { db, cursor, attempt, server, publish } = await withSecret();
  expect(await attempt(cursor, ALICE, (await serve(db)).url)).toEqual(REPLAYED);

  const frames = rawFrames(server.url, { after: null }, { variables: { room: 'a', after: null } });
  const other = cursorOf(await until(() => frames[0]));
  await publish(['secret']);
  expect(await attempt(other, { variables: { after: null, room: 'a' } })).toEqual(REPLAYED);
});

it.each<[string, (cursors: { cursor: string; raw: string }) => [string, object?]]>([
  ['another user', ({ cursor }) => [cursor, { ...ALICE, user: 'mallory' }]],
  ['no user', ({ cursor }) => [cursor, { ...ALICE, user: undefined }]],
  ['other variables', ({ cursor }) => [cursor, { ...ALICE, variables: { room: 'b' } }]],
  ['another operation', ({ cursor }) => [cursor, { ...ALICE, query: QUERY.replace('Feed', 'Other') }]],
  ['a forged place', ({ cursor, raw }) => [cursor.split(':').with(5, raw).join(':')]],
  ['a forged time', ({ cursor }) => [`z${cursor.slice(1)}`]],
  ['a forged signature', ({ cursor }) => [cursor.slice(0, -22) + 'A'.repeat(22)]],
  ['a signature of other characters', ({ cursor }) => [cursor.slice(0, -22) + 'é'.repeat(22)]],
  ['no signature', ({ cursor }) => [cursor.slice(0, -22)]],
  ["a message's own cursor", ({ raw }) => [raw]],
  ["'earliest'", () => ['earliest']],
  ['empty text', () => ['']],
])('replays nothing with %s', async (_, misuse) => {
  const cursors = await withSecret();

  expect(await cursors.attempt(...misuse(cursors))).toEqual(NOTHING);
});

it("does not fall back on the resolver's own after", async () => {
  const { attempt } = await withSecret({ resolver: (pubsub) => pubsub.asyncIterator('t', { after: 'earliest' }) });

  expect(await attempt('forged')).toEqual(NOTHING);
});

it('replays nothing with a cursor of another database', async () => {
  const { attempt } = await withSecret();
  const frames = rawFrames((await serve(freshDb())).url, { after: null }, ALICE);

  expect(await attempt(cursorOf(await until(() => frames[0])))).toEqual(NOTHING);
});

it('replays nothing with a cursor that is older than maxAgeMs', async () => {
  const { cursor, attempt } = await withSecret({ resume: { maxAgeMs: 50 } });
  await sleep(100);

  expect(await attempt(cursor)).toEqual(NOTHING);
});

it.each(['a resolver', 'a generator'])(
  'is refused by %s that no longer allows the user, and gets no cursor',
  async (kind) => {
    let allowed = true;
    const check = () => {
      if (!allowed) throw new Error('Not allowed.');
    };
    const resolver =
      kind === 'a resolver'
        ? (pubsub: any) => [check(), pubsub.asyncIterator('t')][1]
        : async function* (pubsub: any) {
            const iterator = pubsub.asyncIterator('t');
            await sleep(5);
            check();
            yield* iterator;
          };
    const { server, cursor } = await withSecret({ resolver });
    allowed = false;

    for (const after of [cursor, 'forged', null]) {
      const frames = rawFrames(server.url, { after }, ALICE);
      await until(() => frames.some(({ failed, completed }) => failed ?? completed));
      expect(JSON.stringify(frames)).toContain('Not allowed.');
      expect(JSON.stringify(frames)).not.toMatch(/secret|cursor/);
    }
  },
);

it('runs the filter again, which neither opens what it refused before nor passes what it refuses now', async () => {
  let rooms = ['a'];
  const resolver = (pubsub: any) =>
    withFilter(
      () => pubsub.asyncIterator('t'),
      (value: string) => value === 'last' || rooms.includes(value[0]!),
    )();
  const { publish, subscribe, offline, gaps } = await setUp({ resolver });
  const feed = await subscribe();
  await publish(['b1', 'a2', 'b3', 'a4']);
  await feed.has(2);

  await offline(async () => {
    rooms = ['b'];
    await publish(['b5', 'a6', 'last']);
  });

  expect([await feed.before(), gaps]).toEqual([['a2', 'a4', 'b5'], []]);
});

it('makes one key when servers start together', async () => {
  const db = freshDb();
  const servers = await Promise.all([serve(db), serve(db), serve(db)]);
  const firsts = servers.map(({ url }) => rawFrames(url, { after: null }));
  await until(() => firsts.every((frames) => frames.length > 0));

  for (const [index, frames] of firsts.entries()) {
    const again = rawFrames(servers[(index + 1) % 3]!.url, { after: cursorOf(frames[0]) });
    expect(await until(() => again[0])).toEqual({
      extensions: { resume: { cursor: expect.any(String), user: expect.any(String) } },
    });
  }
  expect(await db.collection('mubsub_meta').find().toArray()).toEqual([
    { _id: 'resume', v: 1, key: expect.stringMatching(/^[\w-]{43}$/) },
  ]);
});

it('takes an ObjectId or a promise for a user, and refuses an object, whose text would be the same for all', async () => {
  const ids: any = { alice: new ObjectId(), mallory: new ObjectId(), bob: { id: 1 } };
  const { server, cursor, attempt } = await withSecret({ resume: { identify: async ({ user }: any) => ids[user] } });
  const errors = record(server.pubsub, 'error');

  expect(await attempt(cursor)).toEqual(REPLAYED);
  expect(await attempt(cursor, { ...ALICE, user: 'mallory' })).toEqual(NOTHING);
  const frames = rawFrames(server.url, { after: null }, { user: 'bob' });
  expect((await until(() => frames[0])).failed).toMatchObject([{ extensions: { code: 'INTERNAL_SERVER_ERROR' } }]);
  expect(errors[0].message).toContain('identify returned an object');
});

it.each<[string, unknown, string]>([
  ['true', true, 'extensions.resume is true'],
  ['a list', [], 'extensions.resume is an array'],
  ['a number as after', { after: 1 }, 'extensions.resume.after is 1'],
  ['an operator as after', { after: { $gt: '' } }, 'extensions.resume.after is an object'],
  ['a misspelt field', { cursor: 'x' }, 'the unknown field "cursor"'],
  ['1 MB as after', { after: 'x'.repeat(1e6) }, 'has 1000000 characters'],
  ['1 MB of text', 'x'.repeat(1e6), 'extensions.resume is "xxx'],
  ['a field whose name has 1 MB', { ['x'.repeat(1e6)]: 1 }, 'the unknown field "xxx'],
])('answers %s with the cause and the fix, and runs no resolver', async (_, resume, cause) => {
  let runs = 0;
  const db = freshDb();
  const frames = rawFrames((await serve(db, { resolver: () => runs++ })).url, resume);

  const [error] = (await until(() => frames[0])).failed;

  expect(error).toEqual({ message: expect.stringContaining(cause), extensions: { code: 'BAD_USER_INPUT' } });
  expect(error.message).toMatch(/^.{20,200} Send \{ "after": null \}/);
  expect([runs, await db.collection('mubsub_meta').countDocuments()]).toEqual([0, 0]);
});

it('replays nothing of a topic that the resolver has chosen only since', async () => {
  const topics = ['lobby'];
  const { publish, server } = await setUp({ resolver: (pubsub) => pubsub.asyncIterator(topics) });
  const first = rawFrames(server.url, { after: null });
  await until(() => first.length > 0);
  await publish(['secret'], 'board');
  await publish(['seen'], 'lobby');
  await until(() => first.length > 1);

  topics.push('board');
  const frames = rawFrames(server.url, { after: cursorOf(first[0]) });
  await until(() => frames.length > 0);
  await publish(['last'], 'board');

  await until(() => frames.length > 1);
  expect(frames).toMatchObject([
    { extensions: { resume: { gap: { code: 'MESSAGES_LOST' } } } },
    { data: { feed: 'last' } },
  ]);
});

it('does not make an old place young by resuming from it', async () => {
  const { server, cursor } = await withSecret();
  await sleep(5);

  const frames = rawFrames(server.url, { after: cursor }, ALICE);

  await until(() => frames.length === 3);
  expect(frames.map((frame) => parseInt(cursorOf(frame), 36) > parseInt(cursor, 36))).toEqual([false, false, true]);
});
