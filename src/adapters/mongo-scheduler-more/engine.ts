import { type Bus, busOf } from '../../bus/bus';
import { MongodbPubSub } from '../../pubsub/pubsub';
import { WorkQueues } from '../../queues/work-queues';
import { Scheduler } from '../../scheduler/scheduler';
import type { Target } from './connection';

/** Events go to queues, so the channel itself stays empty. */
const CHANNEL_BYTES = 1024 * 1024;

/** The scheduler that fires events, and the queues in which they wait for a listener. */
export class Engine {
  readonly pubsub: MongodbPubSub;
  readonly bus: Bus;
  readonly queues: WorkQueues;
  readonly scheduler: Scheduler;
  readonly #bound = new Set<string>();

  constructor({ connectionDb, channelName }: Target, pollIntervalMs?: number) {
    const pubsub = (this.pubsub = new MongodbPubSub({
      connectionDb,
      channelName,
      channelOptions: { size: CHANNEL_BYTES },
    }));
    this.bus = busOf(pubsub);
    this.queues = new WorkQueues({ pubsub, pollIntervalMs });
    this.scheduler = new Scheduler({ pubsub, queues: this.queues, pollIntervalMs });
  }

  onError(listener: (error: Error) => void): void {
    this.pubsub.on('error', listener);
    this.queues.on('error', listener);
    this.scheduler.on('error', listener);
  }

  /** Gives each name a queue of its own, so that an instance takes only the events that it listens to. */
  async bind(names: string[]): Promise<void> {
    const unbound = [...new Set(names)].filter((name) => !this.#bound.has(name));
    await Promise.all(unbound.map((name) => this.queues.bind(name, name)));
    for (const name of unbound) this.#bound.add(name);
  }
}
