import { setTimeout as sleep } from 'node:timers/promises';
import { MongodbPubSub, Scheduler } from '../../src';
import { causeFaults, drain, type SoakOptions } from './faults';
import { Fleet } from './fleet';

const ONE_OFFS_A_SECOND = 1000;
const MIN_ONE_OFFS = 20_000;
const RECURRING = 100;
const EVERY_MS = 500;

interface SchedulesReport {
  faults: number;
  occurrences: number;
  delivered: number;
  lost: number;
  repeated: number;
  early: number;
  gaps: number;
  /** Processes that ended by themselves. */
  crashed: number;
}

/** One-offs and intervals fall due all the time, while the processes that fire them and the primary fail. */
export async function soakSchedules(options: SoakOptions): Promise<SchedulesReport> {
  const uri = options.set.uri.replace('/?', `/schedules${options.seed}?`);
  const report = { faults: 0, occurrences: 0, delivered: 0, repeated: 0, early: 0, gaps: 0 };
  const pubsub = new MongodbPubSub({ uri })
    .on('gap', () => report.gaps++)
    .on('error', ({ message }) => options.log?.(`  ${message}`));
  const scheduler = new Scheduler({ pubsub });
  const fleet = new Fleet({ uri, role: 'scheduler' }, options);
  const awaited = new Set<string>();
  const expect = (key: string, time: number): void => {
    awaited.add(`${key} ${time}`);
    report.occurrences++;
  };

  let adding = true;
  const add = async (): Promise<void> => {
    for (let round = 0; adding || round * ONE_OFFS_A_SECOND < MIN_ONE_OFFS; round++) {
      const now = Date.now();
      const oneOffs = Array.from({ length: ONE_OFFS_A_SECOND }, (_, n) => ({
        key: `once ${round}.${n}`,
        at: now + 500 + n,
      }));
      for (const { key, at } of oneOffs) expect(key, at);
      await scheduler.scheduleMany(oneOffs.map((each) => ({ topic: 'soak', ...each })));
      // Intervals of ten seconds each follow one another, so that all have ended soon after the faults.
      if (round % 10 === 0) {
        const definition = { topic: 'soak', everyMs: EVERY_MS, limit: 10_000 / EVERY_MS, misfire: 'all' } as const;
        const stored = await scheduler.scheduleMany(Array.from({ length: RECURRING }, () => definition));
        for (const { key, nextRunAt } of stored) {
          for (let run = 0; run < definition.limit; run++) expect(key, nextRunAt.getTime() + run * EVERY_MS);
        }
      }
      if (adding) await sleep(now + 1000 - Date.now());
    }
  };

  const arrived = new Set<string>();
  const missing = (): number => [...awaited].filter((occurrence) => !arrived.has(occurrence)).length;
  try {
    await pubsub.subscribe('soak', (_, { schedule }) => {
      const time = schedule!.scheduledFor.getTime();
      const occurrence = `${schedule!.key} ${time}`;
      if (arrived.has(occurrence)) report.repeated++;
      if (Date.now() < time) report.early++;
      arrived.add(occurrence);
      report.delivered++;
    });
    await fleet.ready();
    const added = add();
    report.faults = await causeFaults(fleet.faults, options);
    adding = false;
    await added;
    await drain(
      async () => (await scheduler.count()) === 0 && missing() === 0,
      () => report.delivered,
    );
    return { ...report, lost: missing(), crashed: fleet.crashed };
  } finally {
    adding = false;
    await Promise.all([fleet.stop(), pubsub.close()]);
  }
}
