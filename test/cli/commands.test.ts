import { FaultProxy } from '../../scripts/proxy';
import { next, nextEvent, range, STANDALONE, stopLater, TRANSPORTS, until } from '../support/harness';
import { CONTROLS, HOSTILE, setUpApplication, setUpPubSub, start } from './support';

it.each(TRANSPORTS)(
  'tails a glob, and goes on after a cursor, on $transport [slow]',
  async ({ transport, uri: server }) => {
    const { pubsub, uri, run } = await setUpPubSub(server, { transport });
    const tail = start(uri, ['tail', 'orders.*', '--json']);
    await tail.says('err', 'Listening');

    await pubsub.publish('orders.new', { id: 2n ** 60n, data: Buffer.from('hi'), ratio: NaN, at: new Date(0) });
    await pubsub.publish('other', 'unseen');
    await pubsub.publish('orders.paid', 'last');
    await tail.says('out', 'last');
    tail.child.kill('SIGINT');

    const { code, out } = await tail.ended;
    const messages = out
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    expect([code, ...messages.map(({ payload }) => payload)]).toEqual([
      0,
      { id: '1152921504606846976', data: 'aGk=', ratio: 'NaN', at: '1970-01-01T00:00:00.000Z' },
      'last',
    ]);
    expect((await run('tail', '--after', messages[0].cursor, '--limit', '1')).out).toMatch(
      /^\S+Z {2}other {2}"unseen"\n$/,
    );
  },
);

it('tails through a cut connection, and ends quietly when its reader does [slow]', async () => {
  const { pubsub, db } = await setUpPubSub();
  const proxy = stopLater(await FaultProxy.start());
  const tail = start(proxy.route(STANDALONE), ['tail', '--db', db.databaseName]);
  await tail.says('err', 'Listening');

  proxy.cut();
  await pubsub.publish('t', 'meanwhile');
  await tail.says('out', 'meanwhile');
  tail.child.stdout.destroy();
  await pubsub.publish('t', 'unread');

  expect(await tail.ended).toMatchObject({ code: 0, err: expect.not.stringContaining('Error') });
});

it('publishes a message or jobs, from an argument or from the input [slow]', async () => {
  const { pubsub, queues, uri, run } = await setUpApplication();
  const messages = pubsub.asyncIterator('t');
  await pubsub.publish('t', 'first', { key: 'k' });

  await run('publish', 't', '"again"', '--key', 'k');
  await run('publish', 't', '{"n":1}');
  const { out } = await start(uri, ['publish', 'send', '-', '--jobs', '--json'], { input: '\ufeff[1]\n' }).ended;

  expect([await next(messages), await next(messages)]).toEqual(['first', { n: 1 }]);
  expect(await queues.find()).toMatchObject([{ ...JSON.parse(out).jobs[0], payload: [1] }]);
});

it('pages through schedules, and pauses, resumes, triggers and cancels them [slow]', async () => {
  const { queues, scheduler, run, json } = await setUpApplication();
  await scheduler.schedule({ key: 'soon', topic: 't', delayMs: 3_600_000 });
  await scheduler.schedule({ key: 'report', topic: 'send', deliverTo: 'queues', everyMs: 86_400_000 });
  await scheduler.schedule({
    key: 'broken',
    topic: 't',
    at: '2999-01-01T00:00Z',
    source: { collection: 'c', query: { $no: 1 } },
  });

  expect(await run('schedules', 'list', '--limit', '1')).toMatchObject({
    out: expect.stringMatching(/^KEY .*\nsoon +t +subscribers +once +active .*\n$/),
    err: expect.stringContaining('--after "soon"'),
  });
  expect(await json('schedules', 'list', '--after', 'soon')).toMatchObject([{ key: 'report' }, { key: 'broken' }]);

  await run('schedules', 'pause', 'report');
  await run('schedules', 'trigger', 'report');
  expect(await scheduler.get('report')).toMatchObject({ status: 'paused', runCount: 1 });
  expect(await queues.find()).toMatchObject([{ queue: 'mail' }]);
  expect(await run('schedules', 'trigger', 'broken')).toMatchObject({
    code: 1,
    err: expect.stringContaining('has not run'),
  });

  await Promise.all([
    run('schedules', 'resume', 'report'),
    run('schedules', 'cancel', 'soon'),
    run('schedules', 'pause', '--all'),
  ]);
  expect((await json('stats')).schedules).toMatchObject({ active: 1, paused: 0, failed: 1, allPaused: true });
  expect(await run('schedules', 'cancel', 'soon')).toMatchObject({
    code: 1,
    err: expect.stringContaining('no schedule'),
  });
}, 120_000);

it('retries and cancels jobs, and pauses a queue, waking a worker in another process [slow]', async () => {
  const { queues, run, json } = await setUpApplication();
  const signals: AbortSignal[] = [];
  let isBroken = true;
  const handler = ({ signal }: any) => {
    if (isBroken) throw new Error('No route');
    signals.push(signal);
    return new Promise((resolve) => signal.addEventListener('abort', resolve));
  };
  queues.work('mail', handler, { maxAttempts: 1 });
  const [[job]] = await Promise.all([queues.publish('send', { to: 'ann' }), nextEvent(queues, 'failed')]);
  const { id } = job!;
  isBroken = false;

  expect((await run('jobs', 'show', id)).out).toMatch(/state +dead[^]*"to": "ann"[^]*Error: No route\n +at /);
  expect(await run('jobs', 'cancel', id)).toMatchObject({ code: 1, err: expect.stringContaining('The job is dead') });
  expect(await run('queues', 'pause', 'mial')).toMatchObject({
    code: 1,
    err: expect.stringContaining('one of "mail"'),
  });

  await run('queues', 'pause', 'mail');
  expect(await json('jobs', 'retry', '--queue', 'mail')).toEqual({ retried: 1 });
  expect(await json('queues', 'list')).toMatchObject([{ name: 'mail', paused: true, waiting: 1, dead: 0 }]);
  await run('queues', 'resume', 'mail');
  await until(() => signals.length > 0);
  expect(await json('jobs', 'cancel', id)).toEqual({ cancelled: 1 });
  await until(() => signals[0]!.aborted);
}, 120_000);

it('lets no control character through, and keeps them in JSON as escapes [slow]', async () => {
  const { pubsub, queues, scheduler, run } = await setUpApplication();
  await queues.bind(HOSTILE, HOSTILE);
  await pubsub.publish(HOSTILE, { [HOSTILE]: HOSTILE });
  await scheduler.schedule({ key: HOSTILE, topic: HOSTILE });
  queues.work(HOSTILE, () => Promise.reject(new Error(HOSTILE)), { maxAttempts: 1 });
  const [[job]] = await Promise.all([
    queues.publish(HOSTILE, HOSTILE, { group: HOSTILE }),
    nextEvent(queues, 'failed'),
  ]);

  const results = await Promise.all([
    run('jobs', 'list', '--json'),
    run('jobs', 'list'),
    run('jobs', 'show', job!.id),
    run('schedules', 'list'),
    run('stats'),
    run('doctor', '--late', '0'),
    run('tail', '--after', 'earliest', '--limit', '1'),
    run('schedules', 'cancel', `${HOSTILE}!`),
  ]);

  for (const index of range(results.length)) {
    const text = results[index]!.out + results[index]!.err;
    expect(text).toContain('\\u009b31m');
    expect(text).not.toMatch(CONTROLS);
  }
  expect(JSON.parse(results[0].out)).toMatchObject([{ queue: HOSTILE, payload: HOSTILE, error: HOSTILE }]);
  expect(results[1].out.trim().split('\n')).toHaveLength(2);
});
