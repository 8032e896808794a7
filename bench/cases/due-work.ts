import type { DrainConfig } from '../programs/drain';
import { type Case, measureIn, type Setting, withDatabase, withPrograms } from '../support/case';
import { keepInFlight } from '../support/measure';
import { MongodbPubSub, Scheduler } from '../support/ours';

export function dueWorkCases({ standalone, redisPort, quick }: Setting): Case[] {
  const scaled = (count: number): number => (quick ? Math.max(20, count / 500) : count);
  const drain =
    (engine: DrainConfig['engine'], kind: DrainConfig['kind'], count: number, ballast = 0, groups = 0) =>
    (): Promise<number> =>
      measureIn(standalone, 'drain', {
        engine,
        kind,
        count: scaled(count),
        redisPort,
        groups: groups && scaled(groups),
        ballast: ballast && scaled(ballast),
      });
  const backlog = (kind: DrainConfig['kind'], title: string, unit: string, count: number): Case => ({
    ...{ id: kind, title, unit },
    contestants: {
      ours: drain('ours', kind, count),
      'last release': drain('release', kind, count),
      BullMQ: drain('bullmq', kind, count),
      Agenda: drain('agenda', kind, 2000),
    },
  });

  const store = (engine: DrainConfig['engine']) => (): Promise<number> =>
    measureIn(standalone, 'drain', { engine, kind: 'one-offs', count: scaled(50_000), redisPort, storing: true });

  const lateness = (remote: boolean) => (): Promise<number> =>
    withDatabase(standalone, (uri) =>
      withPrograms(async (start) => {
        const config = { uri, count: scaled(400) };
        const adder = remote ? start('idle-scheduler', { ...config, role: 'add' }) : undefined;
        await adder?.next();
        const firing = start('idle-scheduler', { ...config, role: 'lateness', remote });
        await firing.next();
        adder?.send('go');
        return firing.next<number>();
      }),
    );

  const among = (count: number, role: 'keys' | 'heap') => (): Promise<number> =>
    withDatabase(standalone, async (uri) => {
      const pubsub = new MongodbPubSub({ uri });
      const scheduler = new Scheduler({ pubsub });
      await keepInFlight(
        2000,
        (n) => n < count,
        (n) => scheduler.schedule({ topic: 'later', delayMs: 86_400_000 + n }),
      );
      await pubsub.close();
      return withPrograms((start) => start('idle-scheduler', { uri, role }).next<number>());
    });
  const waiting = (role: 'keys' | 'heap', title: string, unit: string): Case => ({
    ...{ id: `waiting-${role}`, title, unit, rounds: 1 },
    contestants: { '1,000,000 waiting': among(scaled(1_000_000), role), '1,000 waiting': among(1000, role) },
  });

  return [
    {
      ...{ id: 'storing', title: 'Storing one-offs, 1,000 in flight', unit: 'schedules/s' },
      contestants: { ours: store('ours'), 'last release': store('release'), BullMQ: store('bullmq') },
    },
    backlog('one-offs', 'A backlog of due one-offs', 'schedules/s', 50_000),
    backlog('recurring', 'Recurring schedules, due together', 'schedules/s', 30_000),
    backlog('jobs', 'Empty jobs at concurrency 100', 'jobs/s', 50_000),
    {
      ...{ id: 'jobs-ballast', title: 'The same, beside finished and future jobs', unit: 'jobs/s', rounds: 1 },
      contestants: {
        '1,000,000': drain('ours', 'jobs', 50_000, 1_000_000),
        '10,000': drain('ours', 'jobs', 50_000, 10_000),
      },
    },
    {
      ...{ id: 'jobs-groups', title: 'The same, in groups', unit: 'jobs/s' },
      contestants: { '1,000 groups': drain('ours', 'jobs', 50_000, 0, 1000), none: drain('ours', 'jobs', 50_000) },
    },
    {
      ...{ id: 'lateness', title: 'Lateness when idle, 99th percentile', unit: 'ms' },
      contestants: { 'added by another process': lateness(true), 'added by the same': lateness(false) },
    },
    waiting('keys', 'Index keys that an idle check examines', 'keys'),
    waiting('heap', 'Heap of an idle scheduler', 'MiB'),
  ];
}
