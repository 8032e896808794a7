import type { DrainConfig, Drained } from '../programs/drain';
import { type Case, measureIn, type Setting, sharingRuns, withDatabase, withPrograms } from '../support/case';
import { keepInFlight } from '../support/measure';
import { MongodbPubSub, Scheduler } from '../support/ours';

type Work = Partial<DrainConfig> & Pick<DrainConfig, 'kind' | 'count'>;

/** The backlog of a contestant that does only hundreds a second. */
const SLOW_COUNT = 3000;

export function dueWorkCases({ replicaSet, standalone, redisPort, quick }: Setting): Case[] {
  const scaled = (count = 0): number => (quick && count ? Math.max(20, count / 500) : count);
  const drain = (engine: DrainConfig['engine'], work: Work, server = replicaSet): Promise<Drained> =>
    measureIn<Drained>(server, 'drain', {
      ...{ ...work, engine, redisPort },
      ...{
        count: scaled(work.count),
        groups: scaled(work.groups),
        ballast: scaled(work.ballast),
        blocked: scaled(work.blocked),
      },
    });
  const rate =
    (...args: Parameters<typeof drain>) =>
    async (): Promise<number> =>
      (await drain(...args)).perSecond;
  const unitOf = ({ kind }: Work): string => (kind === 'jobs' ? 'jobs/s' : 'schedules/s');

  const againstRelease = (id: string, title: string, work: Work, releaseCount = SLOW_COUNT): Case => ({
    ...{ id, title, unit: unitOf(work) },
    contestants: { ours: rate('ours', work), 'last release': rate('release', { ...work, count: releaseCount }) },
  });
  const againstPeers = (id: string, title: string, work: Work): Case => {
    const { contestants, ...rest } = againstRelease(id, title, work);
    const peers = { BullMQ: rate('bullmq', work), Agenda: rate('agenda', { ...work, count: 1000 }) };
    return { ...rest, contestants: { ...contestants, ...peers } };
  };
  const onStandalone = (id: string, title: string, work: Work): Case => ({
    ...{ id: `${id}-standalone`, title: `${title}, standalone`, unit: unitOf(work) },
    contestants: { ours: rate('ours', work, standalone), 'last release': rate('release', work, standalone) },
  });

  const jobs: Work = { kind: 'jobs', count: 30_000 };
  const fewer: Work = { kind: 'jobs', count: 15_000 };
  const oneOffs: Work = { kind: 'one-offs', count: 30_000 };
  const storing: Work = { ...oneOffs, storing: true };
  const jobRuns = {
    ours: sharingRuns(() => drain('ours', jobs)),
    'last release': sharingRuns(() => drain('release', { ...jobs, count: SLOW_COUNT })),
    Agenda: sharingRuns(() => drain('agenda', { ...jobs, count: 1000 })),
  };
  const ofJobRuns = (figure: keyof Drained): Case['contestants'] =>
    Object.fromEntries(Object.entries(jobRuns).map(([name, runs]) => [name, runs((drained) => drained[figure])]));
  const { Agenda, ...ourRates } = ofJobRuns('perSecond');

  const underRateLimit = (isRelease: boolean, concurrency: number) => (): Promise<number> =>
    measureIn(replicaSet, 'rate-limit', { isRelease, concurrency, seconds: quick ? 1 : 10 });

  const lateness = (remote: boolean) => (): Promise<number> =>
    withDatabase(replicaSet, (uri) =>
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

  const among = (count: number) => (): Promise<number> =>
    withDatabase(standalone, async (uri) => {
      const pubsub = new MongodbPubSub({ uri });
      const scheduler = new Scheduler({ pubsub });
      await keepInFlight(
        2000,
        (n) => n < count,
        (n) => scheduler.schedule({ topic: 'later', delayMs: 86_400_000 + n }),
      );
      await pubsub.close();
      return withPrograms((start) => start('idle-scheduler', { uri, role: 'keys' }).next<number>());
    });

  return [
    {
      ...{ id: 'jobs', title: 'Empty jobs at concurrency 100', unit: 'jobs/s' },
      contestants: { ...ourRates, BullMQ: rate('bullmq', jobs), Agenda: Agenda! },
    },
    { id: 'jobs-cpu', title: "The primary's CPU for such a job", unit: 'µs', contestants: ofJobRuns('serverCpu') },
    againstRelease('jobs-priorities', 'Jobs with ten priorities', { ...fewer, priorities: 10 }),
    againstRelease('jobs-limit', 'Jobs under a shared concurrency of 100', { ...fewer, sharedLimit: true }),
    againstRelease('jobs-groups', 'Jobs in 1,000 groups', { ...fewer, groups: 1000 }),
    againstRelease('jobs-once', 'Jobs with maxAttempts: 1', { ...fewer, maxAttempts: 1 }, 600),
    {
      ...{ id: 'jobs-ballast', title: 'Jobs beside finished and future ones', unit: 'jobs/s', rounds: 1 },
      contestants: {
        '300,000': rate('ours', { ...jobs, ballast: 300_000 }),
        '3,000': rate('ours', { ...jobs, ballast: 3000 }),
      },
    },
    {
      ...{ id: 'jobs-join', title: 'Jobs that one other job depends on, until that is done', unit: 'jobs/s' },
      contestants: {
        '10,000': rate('ours', { kind: 'jobs', count: 10_000, join: true }),
        '2,500': rate('ours', { kind: 'jobs', count: 2500, join: true }),
        '10,000 with no dependent': rate('ours', { kind: 'jobs', count: 10_000 }),
      },
    },
    {
      ...{ id: 'jobs-blocked', title: 'Jobs beside others that wait for dependencies', unit: 'jobs/s' },
      contestants: {
        '50,000': rate('ours', { ...jobs, blocked: 50_000 }),
        one: rate('ours', { ...jobs, blocked: 1 }),
        none: rate('ours', jobs),
      },
    },
    {
      ...{
        id: 'rate-limit',
        title: 'Starts in 10 s at 10 a second, three workers 60 ms away',
        unit: 'jobs',
        rounds: 1,
      },
      contestants: {
        'ours, 10 slots each': underRateLimit(false, 10),
        'ours, 1 slot each': underRateLimit(false, 1),
        'last release, 10 slots each': underRateLimit(true, 10),
      },
    },
    againstPeers('one-offs', 'A backlog of due one-offs', oneOffs),
    againstPeers('recurring', 'Recurring schedules, due together', { kind: 'recurring', count: 20_000 }),
    {
      ...{ id: 'storing', title: 'Storing one-offs, 1,000 in flight', unit: 'schedules/s' },
      contestants: {
        ours: rate('ours', storing),
        'last release': rate('release', storing),
        BullMQ: rate('bullmq', storing),
      },
    },
    onStandalone('jobs', 'Empty jobs', { ...jobs, count: 50_000 }),
    onStandalone('jobs-groups', 'Jobs in 1,000 groups', { ...jobs, groups: 1000 }),
    onStandalone('one-offs', 'Due one-offs', { ...oneOffs, count: 50_000 }),
    {
      ...{ id: 'lateness', title: 'Lateness when idle, 99th percentile', unit: 'ms' },
      contestants: { 'added by another process': lateness(true), 'added by the same': lateness(false) },
    },
    {
      ...{ id: 'waiting-keys', title: 'Index keys that an idle scheduler examines', unit: 'keys', rounds: 1 },
      contestants: { '200,000 waiting': among(scaled(200_000)), '1,000 waiting': among(1000) },
    },
  ];
}
