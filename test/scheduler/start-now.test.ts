import { createMemoryEvents } from '../../src/memory';
import { closeLater, failure, next, take } from '../support/harness';
import { setUpScheduler, timesOf } from '../support/scheduling';

const HOUR = 3_600_000;

describe('a startAt that is now', () => {
  it.each([0, 2000])('gives a run now, if it was read %i ms before the call', async (ageMs) => {
    const { scheduler, messages } = await setUpScheduler();
    const startAt = new Date(Date.now() - ageMs);

    expect((await scheduler.schedule({ topic: 't', everyMs: HOUR, startAt })).nextRunAt).toEqual(startAt);

    await scheduler.start();
    expect((await next(messages)).schedule!.scheduledFor).toEqual(startAt);
  });

  it('makes up nothing for an older one, or for a short interval', async () => {
    const { scheduler } = await setUpScheduler();
    const now = Date.now();

    const old = await scheduler.schedule({ topic: 't', everyMs: HOUR, startAt: now - 60_000 });
    const short = await scheduler.schedule({ topic: 't', everyMs: 1000, startAt: now - 5500 });

    expect(old.nextRunAt.getTime()).toBe(now - 60_000 + HOUR);
    expect(short.nextRunAt.getTime()).toBeGreaterThan(now);
  });

  it('runs at each start of an application that restarts more often than its interval', async () => {
    const { scheduler, clock, published } = closeLater(await createMemoryEvents({ now: 0 }));

    for (let start = 0; start < 3; start++) {
      await scheduler.schedule({ key: 'k', topic: 't', everyMs: HOUR, startAt: clock.now() });
      await clock.advance(HOUR / 2);
    }

    expect(timesOf(published())).toEqual([0, HOUR / 2, HOUR]);
  });

  it.each([{ everyMs: HOUR }, { cron: '0 * * * *' }])(
    'keeps the runs that were due at a restart, with %j',
    async (timing) => {
      const { db, scheduler, messages } = await setUpScheduler();
      const definition = { key: 'k', topic: 't', misfire: 'all', ...timing } as const;
      const { nextRunAt } = await scheduler.schedule({ ...definition, startAt: new Date() });
      // The application has been down for hours.
      const missed = new Date(nextRunAt.getTime() - 3 * HOUR);
      await db.collection('mubsub_schedules').updateOne({}, { $set: { next: missed, runAt: missed, due: missed } });

      await scheduler.schedule({ ...definition, startAt: new Date() });

      expect((await scheduler.get('k'))!.nextRunAt).toEqual(missed);
      await scheduler.start();
      expect(timesOf(await take(messages, 3))).toEqual([0, 1, 2].map((hours) => missed.getTime() + hours * HOUR));
    },
  );
});

it('refuses a schedule whose payload and source are too large together', async () => {
  const { scheduler } = await setUpScheduler();
  const large = 'x'.repeat(10_000_000);

  for (const source of [{ query: { large } }, { id: large }]) {
    await expect(
      scheduler.schedule({ topic: 't', payload: large, source: { collection: 'c', ...source } }),
    ).rejects.toEqual(failure('PAYLOAD_TOO_LARGE', 'payload, with the source, is larger than 15 MiB'));
  }
});
