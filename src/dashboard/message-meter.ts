import { ignore } from '../base/async';
import { clearTimeout, performance, setTimeout } from '../base/timers';
import { asMonitor } from '../bus/observer';
import type { DashboardOptions } from './types';

const IDLE_MS = 10_000;

interface Count {
  messages: number;
  /** Unset until it listens. */
  since?: number;
  subscription: Promise<number>;
}

/** Counts the channel's messages with one subscription for all tabs, which ends when they stop asking. */
export class MessageMeter {
  #count: Count | undefined;
  #idle: NodeJS.Timeout | undefined;

  constructor(private readonly pubsub: DashboardOptions['pubsub']) {}

  /** Messages a second since the last call, or null if it was not listening. */
  read(): number | null {
    const count = (this.#count ??= this.#start());
    clearTimeout(this.#idle);
    this.#idle = setTimeout(() => this.#stop(count), IDLE_MS).unref();
    const { messages, since } = count;
    if (since === undefined) return null;
    count.messages = 0;
    count.since = performance.now();
    return (messages * 1000) / Math.max(count.since - since, 1);
  }

  #start(): Count {
    const count: Count = {
      messages: 0,
      subscription: this.pubsub.subscribe(
        '*',
        asMonitor(() => void count.messages++),
        { pattern: true },
      ),
    };
    count.subscription.then(
      () => (count.since = performance.now()),
      () => this.#stop(count),
    );
    return count;
  }

  #stop(count: Count): void {
    if (this.#count === count) this.#count = undefined;
    count.subscription.then((id) => this.pubsub.unsubscribe(id)).catch(ignore);
  }
}
