import type { EventEmitter } from 'node:events';
import { createMemoryEvents } from '../../src/memory';
import { nextRuns } from '../../src/operations/next-runs';
import { changeSchedule, type ScheduleAction } from '../../src/operations/schedule-outcomes';
import { system } from '../dashboard/support';
import { closeLater } from '../support/harness';

function setUp() {
  const parts = system();
  for (const each of [parts.scheduler, parts.queues] as EventEmitter[]) each.on('warning', () => {});
  const act = async (action: ScheduleAction, key = 'k') => {
    const { kind, message } = await changeSchedule(parts, action, key);
    return `${kind}: ${message}`;
  };
  return { ...parts, act };
}

it('says how many jobs a trigger has made, and why a queue got none', async () => {
  const { scheduler, queues, act } = setUp();
  await scheduler.schedule({ key: 'k', topic: 't', cron: '@yearly', deliverTo: 'queues', overlap: 'skip' });

  expect(await act('trigger')).toBe('caveat: The schedule has made no job: no queue is bound to "t".');
  await queues.bind('first', 't');
  expect(await act('trigger')).toBe('done: The schedule has made 1 job.');
  expect(await act('trigger')).toMatch(/^caveat: The schedule has made no job in "first": overlap is 'skip'/);
  await queues.bind('second', 't');
  expect(await act('trigger')).toMatch(/^caveat: The schedule has made 1 job, but none in "first"/);
  expect(await queues.find()).toHaveLength(2);
});

it('says that a one-off is used up by a trigger that has sent nothing', async () => {
  const { scheduler, act } = setUp();
  const source = { collection: 'none', query: {}, perDocument: true };
  await scheduler.schedule({ key: 'k', topic: 't', delayMs: 1e9, source });

  expect(await act('trigger')).toMatch(/^caveat: .*its source matches no document. That was its only run/);
  expect(await act('trigger')).toMatch(/^missing/);
});

it('does not say that it has cancelled a one-off which has run', async () => {
  const { scheduler, act } = setUp();
  await scheduler.scheduleMany(['k', 'other'].map((key) => ({ key, topic: 't', delayMs: 1e9 })));

  expect(await act('trigger')).toBe('done: The schedule has published.');
  expect(await act('cancel')).toMatch(/^missing: Nothing was cancelled/);
  expect(await act('cancel', 'other')).toBe('done: The schedule is cancelled.');
});

it('says that a resume brings no run under pauseAll', async () => {
  const { scheduler, act } = setUp();
  await scheduler.schedule({ key: 'k', topic: 't', cron: '@yearly' });
  await act('pause');
  await scheduler.pauseAll();
  expect(await act('resume')).toMatch(/^caveat: .*all schedules are paused/);
  await scheduler.resumeAll();
  expect(await act('resume')).toBe('done: The schedule was active already.');
});

it('says that a schedule which is resumed past its end is removed', async () => {
  const events = closeLater(await createMemoryEvents({ now: '2030-01-01T00:00:00Z' }));
  await events.scheduler.schedule({ key: 'k', topic: 't', cron: '@hourly', endAt: '2030-01-01T05:00:00Z' });
  await events.scheduler.pause('k');
  await events.clock.advance(86_400_000);

  expect(await changeSchedule(events, 'resume', 'k')).toEqual({
    kind: 'caveat',
    message: expect.stringContaining('no run left'),
  });
});

it('does not count triggered runs against the limit', async () => {
  const { scheduler, act } = setUp();
  await scheduler.schedule({ key: 'k', topic: 't', cron: '@yearly', limit: 3 });
  await act('trigger');
  await act('trigger');

  expect(nextRuns((await scheduler.get('k'))!, Date.now())).toHaveLength(3);
});
