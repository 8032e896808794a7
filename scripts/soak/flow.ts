import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MongodbPubSub, WorkQueues } from '../../src';
import { causeFaults, drain, seededRandom, type SoakOptions } from './faults';
import { Fleet } from './fleet';
import { checkFlow, type FlowFindings, type HandlerEvent, machineTime } from './flow-check';

const CONCURRENCY = 8;
const RATE_LIMIT = { max: 25, perMs: 250 };
const GROUPS = 12;

interface FlowReport extends FlowFindings {
  faults: number;
  published: number;
  cancelled: number;
  /** Jobs that are neither done nor cancelled. */
  lost: number;
  /** Cancelled jobs that ended otherwise, or that started though they had been waiting. */
  revived: number;
  /** Processes that ended by themselves. */
  crashed: number;
}

/** Jobs with groups and priorities run under limits, and some are cancelled, while their workers and the primary fail. */
export async function soakFlow(options: SoakOptions): Promise<FlowReport> {
  const uri = options.set.uri.replace('/?', `/flow${options.seed}?`);
  const pubsub = new MongodbPubSub({ uri }).on('error', ({ message }) => options.log?.(`  ${message}`));
  const queues = new WorkQueues({ pubsub });
  await Promise.all([
    queues.bind('soak', 'soak'),
    queues.configure('soak', { concurrency: CONCURRENCY, rateLimit: RATE_LIMIT }),
  ]);
  const folder = mkdtempSync(join(tmpdir(), 'soak-'));
  const log = join(folder, 'log');
  const fleet = new Fleet({ uri, role: 'flow', log }, options);
  const random = seededRandom(options.seed);
  /** By job: from when on it must not start. */
  const cancelled = new Map<number, number>();
  let published = 0;
  let busy = true;

  const publish = async (): Promise<void> => {
    const one = (n: number): Promise<unknown> =>
      queues.publish('soak', n, {
        group: n % 5 === 0 ? undefined : `g${Math.floor(random() * GROUPS)}`,
        priority: Math.floor(random() * 3) - 1,
      });
    for (; busy; await sleep(200)) await Promise.all(Array.from({ length: 10 }, () => one(published++)));
  };
  const cancelOne = async (state: 'waiting' | 'running'): Promise<void> => {
    const [job] = await queues.find({ state, limit: 1 });
    if (job && (await queues.cancel({ id: job.id, state })) > 0)
      cancelled.set(job.payload as number, state === 'waiting' ? machineTime() : Infinity);
  };
  const cancel = async (): Promise<void> => {
    // One that an election interrupts may or may not have taken effect.
    for (; busy; await sleep(200)) await cancelOne(random() < 0.5 ? 'waiting' : 'running').catch(() => {});
  };

  try {
    await fleet.ready();
    const work = Promise.all([publish(), cancel()]);
    const faults = await causeFaults(fleet.faults, options);
    busy = false;
    await work;
    const ended = async (): Promise<number> => {
      const { done, dead } = (await queues.stats()).soak!;
      return done + dead;
    };
    await drain(async () => (await ended()) >= published, ended);
    await fleet.stop();

    const lines = readFileSync(log, 'utf8').split('\n').slice(0, -1);
    const events = lines.map((line) => JSON.parse(line) as HandlerEvent);
    const report = { faults, published, cancelled: 0, lost: published, revived: 0, crashed: fleet.crashed };
    for (let page = await queues.find(); page.length > 0; page = await queues.find({ after: page.at(-1)!.id })) {
      for (const job of page) {
        if (job.cancelled) report.cancelled++;
        else if (cancelled.has(job.payload as number)) report.revived++;
        if (job.cancelled || job.state === 'done') report.lost--;
      }
    }
    report.revived += events.filter(
      ({ event, n, at }) => event === 'start' && at > (cancelled.get(n) ?? Infinity),
    ).length;
    return { ...report, ...checkFlow(events, fleet.halts, CONCURRENCY, RATE_LIMIT) };
  } finally {
    busy = false;
    await Promise.all([fleet.stop(), pubsub.close()]);
    rmSync(folder, { recursive: true });
  }
}
