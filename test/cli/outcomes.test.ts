import { next } from '../support/harness';
import { setUpApplication } from './support';

it('says when a publish adds nothing or changes a number, and sends text as text [slow]', async () => {
  const { pubsub, queues, run, json } = await setUpApplication();
  const messages = pubsub.asyncIterator('t');

  expect(await json('publish', 't', '[urgent] down', '--text', '--key', 'k')).toEqual({ topic: 't', published: true });
  expect((await run('publish', 't', '1', '--key', 'k')).out).toMatch(/^Nothing was published/);
  expect((await run('publish', 't', '{"id":1234567890123456789}')).err).toMatch(
    /^Warning: .*becomes 1234567890123456800/,
  );
  expect([await next(messages), await next(messages)]).toEqual(['[urgent] down', { id: 1234567890123456800 }]);

  await queues.publish('send', null, { key: 'k' });
  expect((await run('publish', 'send', '--jobs', '--key', 'k')).out).toContain('No job was made');
});

it('says when a change has not had its usual effect [slow]', async () => {
  const { scheduler, run } = await setUpApplication();
  scheduler.on('warning', () => {});
  await scheduler.schedule({ key: 'unbound', topic: 'nowhere', deliverTo: 'queues', cron: '@yearly' });
  await scheduler.schedule({ key: 'busy', topic: 'send', deliverTo: 'queues', cron: '@yearly', overlap: 'skip' });
  await scheduler.trigger('busy');

  const first = await Promise.all([
    run('schedules', 'trigger', 'unbound'),
    run('schedules', 'trigger', 'busy'),
    run('schedules', 'resume', '--all'),
    run('queues', 'resume', 'mail'),
  ]);
  await Promise.all([scheduler.pause('busy'), scheduler.pauseAll()]);
  const second = await Promise.all([run('schedules', 'resume', 'busy'), run('schedules', 'pause', '--all')]);

  expect([...first, ...second].map(({ out }) => out)).toEqual(
    [
      /no queue/i,
      /overlap|skip/i,
      /was not paused/,
      /was not paused/,
      /while all schedules are paused/,
      /paused already/,
    ].map((pattern) => expect.stringMatching(pattern)),
  );
});

it('shows a schedule with true words, its warning, and the runs that its limit leaves [slow]', async () => {
  const { scheduler, run, json } = await setUpApplication();
  scheduler.on('warning', () => {});
  await scheduler.schedule({ key: 'odd', topic: 't', payload: { to: 'ann' }, cron: '*/90 * * * *', limit: 3 });
  await scheduler.trigger('odd');
  await scheduler.trigger('odd');
  await scheduler.pauseAll();

  const { out, err } = await run('schedules', 'show', 'odd');

  expect(out).toMatch(
    /when +\*\/90 \* \* \* \* \(UTC\)\nin words +Every hour\n[^]*once it is resumed:\n[^]*"to": "ann"/,
  );
  expect(err).toMatch(/step of 90[^]*All schedules are paused/);
  expect((await json('schedules', 'show', 'odd')).nextRuns).toHaveLength(3);
  expect(await run('schedules', 'show', 'even')).toMatchObject({
    code: 1,
    err: expect.stringContaining('no schedule'),
  });
});
