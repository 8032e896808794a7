import { setTimeout as sleep } from 'node:timers/promises';
import { MongodbPubSub, WorkQueues } from '../../src';
import { causeFaults, drain, type SoakOptions } from './faults';
import { Fleet } from './fleet';

export type Kind = 'ordinary' | 'blocking' | 'large' | 'poison' | 'late poison';

export const STALLED_TOPICS = 10;
const ROUND_MS = 200;
const ROUNDS_PER_POISON = 100;

interface MisbehavingReport {
  faults: number;
  published: number;
  done: number;
  poisons: number;
  /** Poison jobs that are dead. */
  buried: number;
  /** Other jobs that are. */
  blamed: number;
  /** Jobs that never ended, and messages that the one consumer which keeps up has not had. */
  lost: number;
  /** Processes that ran out of memory, or ended for any other cause than a poison job or a fault. */
  crashed: number;
}

/** Jobs end their processes, block them or are large, beside consumers that never pull, and the usual faults. */
export async function soakMisbehaving(options: SoakOptions): Promise<MisbehavingReport> {
  const uri = options.set.uri.replace('/?', `/misbehaving${options.seed}?`);
  const pubsub = new MongodbPubSub({ uri }).on('error', ({ message }) => options.log?.(`  ${message}`));
  const queues = new WorkQueues({ pubsub });
  const fleet = new Fleet({ uri, role: 'misbehaving' }, options);
  const counts = { published: 0, poisons: 0, unheard: 0 };
  // As objects, these take about 7 MB.
  const smallObjects = Array.from({ length: 100_000 }, () => ({}));

  let publishing = true;
  const publish = async (): Promise<void> => {
    for (let round = 0; publishing; round++, await sleep(ROUND_MS)) {
      const kinds = new Array<Kind>(10).fill('ordinary');
      if (round % 5 === 0) kinds[3] = 'blocking';
      if (round % 5 === 2) kinds[3] = 'large';
      if (round % ROUNDS_PER_POISON === 10) kinds[5] = counts.poisons++ % 2 === 0 ? 'poison' : 'late poison';
      counts.published += kinds.length;
      counts.unheard += round % 2;
      await Promise.all([
        ...kinds.map((kind) => queues.publish('soak', { kind, data: kind === 'large' && smallObjects }, { tid: kind })),
        round % 2 === 1 && pubsub.publish(`stalled ${(round >> 1) % STALLED_TOPICS}`, smallObjects),
      ]);
    }
  };

  try {
    await Promise.all([
      queues.bind('soak', 'soak'),
      fleet.ready(),
      pubsub.subscribe('*', () => counts.unheard--, { pattern: true }),
    ]);
    const publisher = publish();
    const faults = await causeFaults(fleet.faults, options);
    publishing = false;
    await publisher;
    const ended = async (): Promise<number> => {
      const { done, dead } = (await queues.stats()).soak!;
      return done + dead;
    };
    await drain(async () => (await ended()) >= counts.published, ended);

    const { published, poisons, unheard } = counts;
    const { done, dead } = (await queues.stats()).soak!;
    const found = await Promise.all(['poison', 'late poison'].map((tid) => queues.find({ tid, state: 'dead' })));
    const buried = found.flat().length;
    const lost = published - done - dead + unheard;
    return { faults, published, done, poisons, buried, blamed: dead - buried, lost, crashed: fleet.crashed };
  } finally {
    publishing = false;
    await Promise.all([fleet.stop(), pubsub.close()]);
  }
}
