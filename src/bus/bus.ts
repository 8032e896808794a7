import { BSON, type ClientSession } from 'mongodb';
import { settleWithin, sleep } from '../base/async';
import { detach } from '../base/async-context';
import { closed, invalid } from '../base/errors';
import type { Reporter } from '../base/reporter';
import { Channel, type ChannelSettings } from '../channel/channel';
import { Writer } from '../channel/writer';
import type { Database } from '../database/database';
import { isOverloaded, isTransient } from '../database/driver-errors';
import { retryDelayMs } from '../database/retry-delay';
import type { SessionOption } from '../database/sessions';
import { Codec, type Instances, type Serializer } from '../payload/codec';
import { Health } from './health';
import { Subscriptions } from './subscriptions';
import type { ConnectionListener } from './types';

const FLUSH_DEADLINE_MS = 5000;

/** Under this key a MongodbPubSub shows its bus to the library's other classes, in either build of it. */
export const BUS = Symbol.for('graphql-mongodb-events.bus');

export interface BusOptions {
  settings: ChannelSettings;
  maxBacklogBytes: number | undefined;
  serializer?: Serializer | undefined;
  instances?: Instances | undefined;
  connectionListener?: ConnectionListener | undefined;
}

/** A scheduler, work queues or a relay. */
export interface Dependent {
  /** Stops taking work, and resolves when what is running has ended. Its methods can still be called. */
  stop(jobsTimeoutMs: number | undefined): Promise<void>;
  close(): Promise<void>;
}

/**
 * What MongodbPubSub, Scheduler and WorkQueues all stand on: a channel with its writer and its subscriptions. Arguments
 * are checked before they get here.
 */
export class Bus {
  readonly channel: Channel;
  readonly codec: Codec;
  readonly health: Health;
  readonly subscriptions: Subscriptions;
  readonly writer: Writer;
  /** What is built on this instance and has to close before it, such as a scheduler. */
  readonly dependents = new Set<Dependent>();
  /** As the user has set it. */
  readonly maxBacklogBytes: number | undefined;
  /** Set by MongodbPubSub. A scheduler helps to empty it. */
  outbox: { joinIfUsed(): Promise<void> } | undefined;
  #connecting = false;

  constructor(
    readonly database: Database,
    reporter: Reporter,
    { settings, maxBacklogBytes, serializer, instances, connectionListener }: BusOptions,
  ) {
    this.channel = new Channel(database, settings, {
      warn: (message) => reporter.warn(message),
      opened: () => this.health.recovered('channel'),
    });
    this.maxBacklogBytes = maxBacklogBytes;
    this.codec = new Codec(BSON, serializer, {
      instances,
      driver: () => database.reached,
      warn: (message) => reporter.warn(message),
    });
    this.health = new Health(reporter, connectionListener);
    this.subscriptions = new Subscriptions(this.channel, this.codec, this.health);
    this.writer = new Writer(this.channel, {
      maxBacklogBytes,
      beforeWrite: () => this.subscriptions.beforeWrite(),
      onFailure: this.health.error,
      onTrouble: (error) => {
        this.health.failed('channel', error, 1);
        void this.#connect(isOverloaded(error) ? retryDelayMs(error, 1) : 0);
      },
    });
    void detach(() => this.#connect());
  }

  get closed(): boolean {
    return this.health.status === 'closed';
  }

  checkOpen(): void {
    if (this.closed) throw closed('MongodbPubSub');
  }

  /** The session of a call with this `session` option. Call it in the caller's async context. */
  sessionOf(given: SessionOption['session']): ClientSession | undefined {
    return this.database.sessions.resolve(given, this.#warn);
  }

  readonly #warn = (message: string): void => this.health.warn(message);

  async ready(): Promise<void> {
    this.checkOpen();
    await this.database.retry(() => this.channel.open());
    await this.subscriptions.listening();
    this.checkOpen();
  }

  async close({
    jobsTimeoutMs,
    flushMs = FLUSH_DEADLINE_MS,
  }: {
    jobsTimeoutMs?: number;
    flushMs?: number;
  }): Promise<void> {
    if (this.dependents.size > 0) {
      // A running handler may use any of them, so none closes before all have stopped.
      await Promise.allSettled([...this.dependents].map((each) => each.stop(jobsTimeoutMs)));
      await Promise.allSettled([...this.dependents].map((each) => each.close()));
    }
    this.subscriptions.close();
    this.health.closed();
    await settleWithin(this.writer.flush(), flushMs);
  }

  /** Tries until the channel is open, so that the status is right even when nobody publishes or subscribes. */
  async #connect(delayMs = 0): Promise<void> {
    if (this.#connecting) return;
    this.#connecting = true;
    if (delayMs > 0) await sleep(delayMs, this.database.signal);
    for (let failures = 1; !this.closed; failures++) {
      try {
        await this.channel.open();
        break;
      } catch (error) {
        this.health.failed('channel', error, failures);
        if (!isTransient(error)) break;
        await sleep(retryDelayMs(error, failures), this.database.signal);
      }
    }
    this.#connecting = false;
  }
}

export function findBus(value: unknown): Bus | undefined {
  return (value as { [BUS]?: Bus } | undefined)?.[BUS];
}

export function busOf(pubsub: unknown): Bus {
  const bus = findBus(pubsub);
  if (!bus) throw invalid('pubsub is not a MongodbPubSub. Pass { pubsub: new MongodbPubSub(…) }.');
  return bus;
}
