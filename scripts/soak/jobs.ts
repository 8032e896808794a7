import { setTimeout as sleep } from 'node:timers/promises';
import { MongodbPubSub, WorkQueues } from '../../src';
import { causeFaults, drain, type SoakOptions } from './faults';
import { Fleet } from './fleet';

interface JobsReport {
  faults: number;
  published: number;
  done: number;
  /** Jobs that another worker had to take over. */
  takenOver: number;
  lost: number;
  doubled: number;
  /** Stored results that came from an attempt other than the last. */
  stale: number;
  /** Processes that ended by themselves. */
  crashed: number;
  frozenInTransaction: number;
  heldUp: number;
}

/** Jobs are published all the time, while their workers and the primary fail. A job's result is its attempt. */
export async function soakJobs(options: SoakOptions): Promise<JobsReport> {
  const uri = options.set.uri.replace('/?', `/jobs${options.seed}?`);
  const pubsub = new MongodbPubSub({ uri }).on('error', ({ message }) => options.log?.(`  ${message}`));
  const queues = new WorkQueues({ pubsub });
  const fleet = new Fleet({ uri, role: 'worker' }, options);
  let published = 0;
  let publishing = true;
  const publish = async (): Promise<void> => {
    for (; publishing; await sleep(50))
      await Promise.all(Array.from({ length: 25 }, () => queues.publish('soak', published++)));
  };

  try {
    await Promise.all([queues.bind('soak', 'soak'), fleet.ready()]);
    const publisher = publish();
    const faults = await causeFaults(fleet.faults, options);
    publishing = false;
    await publisher;
    const done = async (): Promise<number> => (await queues.stats()).soak!.done;
    await drain(async () => (await done()) >= published, done);

    const { crashed, frozenInTransaction, heldUp } = fleet;
    const report = { faults, published, done: 0, takenOver: 0, stale: 0, crashed, frozenInTransaction, heldUp };
    const payloads = new Set<unknown>();
    for (
      let page = await queues.find({ state: 'done' });
      page.length > 0;
      page = await queues.find({ state: 'done', after: page.at(-1)!.id })
    ) {
      for (const { payload, attempts, result } of page) {
        report.done++;
        if (attempts > 1) report.takenOver++;
        if (result !== attempts) report.stale++;
        payloads.add(payload);
      }
    }
    return { ...report, lost: published - payloads.size, doubled: report.done - payloads.size };
  } finally {
    publishing = false;
    await Promise.all([fleet.stop(), pubsub.close()]);
  }
}
