import { BSON, type ClientSession } from 'mongodb';
import { settleWithin, sleep } from '../base/async';
import { detach } from '../base/async-context';
import { closed, invalid } from '../base/errors';
import type { Reporter } from '../base/reporter';
import type { Outgoing } from '../channel/batch-insert';
import { Channel, type ChannelSettings } from '../channel/channel';
import type { OutgoingMessage } from '../channel/format';
import type { OwnMessages } from '../channel/own-messages';
import { Writer } from '../channel/writer';
import type { Database } from '../database/database';
import { isOverloaded, isTransient } from '../database/driver-errors';
import { retryDelayMs } from '../database/retry-delay';
import type { SessionOption } from '../database/sessions';
import { Codec, type Instances, type Serializer } from '../payload/codec';
import { HealthCheck } from './health-check';
import { type Observer, observeWrite, withObservation } from './observer';
import type { Positions } from './position-tracker';
import { StatusTracker } from './status';
import type { Subscriber } from './subscriber';
import { Subscriptions } from './subscriptions';
import type { ConnectionListener, PubSubHealth, PubSubStats, PubSubStatus } from './types';
import { type MessageOutbox, writeInSession } from './write-in-session';

const FLUSH_DEADLINE_MS = 5000;

/** The property under which a MongodbPubSub holds its bus. The ES module and CommonJS builds share the symbol. */
export const BUS = Symbol.for('graphql-mongodb-events.bus');

export interface BusOptions {
  settings: ChannelSettings;
  maxBacklogBytes: number | undefined;
  serializer?: Serializer | undefined;
  instances?: Instances | undefined;
  connectionListener?: ConnectionListener | undefined;
  /** Checks the primary whenever the database suspects an outage. Only one bus on a `Database` may set it. */
  watchesPrimary?: boolean;
}

/** Something that is built on a bus and must close before it: a scheduler, work queues or a relay. */
export interface Dependent {
  /** Stops taking work, and resolves when running work has ended. Its methods can still be called. */
  stop(jobsTimeoutMs: number | undefined): Promise<void>;
  close(): Promise<void>;
}

/**
 * The internal interface to one channel, which MongodbPubSub, Scheduler and WorkQueues share. The writer, the reader
 * and the routing are private to it. Callers check their arguments first.
 */
export class Bus {
  readonly channel: Channel;
  readonly codec: Codec;
  readonly positions: Positions;
  readonly dependents = new Set<Dependent>();
  /** The user's option, or `undefined` for the default. */
  readonly maxBacklogBytes: number | undefined;
  /** Set by MongodbPubSub, because the outbox is built on a bus itself. */
  outbox: MessageOutbox | undefined;
  /** Set by `instrument`, at any time. Read it at each use. */
  observer: Observer | undefined;
  readonly #reporter: Reporter;
  readonly #status: StatusTracker;
  readonly #subscriptions: Subscriptions;
  readonly #writer: Writer;
  readonly #healthCheck: HealthCheck;
  #connecting = false;
  #closed = false;

  constructor(
    readonly database: Database,
    reporter: Reporter,
    { settings, maxBacklogBytes, serializer, instances, connectionListener, watchesPrimary }: BusOptions,
  ) {
    const { warn } = this;
    const status = (this.#status = new StatusTracker((this.#reporter = reporter), connectionListener));
    this.maxBacklogBytes = maxBacklogBytes;
    this.channel = new Channel(database, settings, { warn, opened: () => status.recovered('channel') });
    this.codec = new Codec(BSON, serializer, { instances, driver: () => database.reached, warn });
    this.#subscriptions = new Subscriptions(this.channel, this.codec, status, this);
    this.positions = this.#subscriptions.positions;
    this.#writer = new Writer(this.channel, {
      maxBacklogBytes,
      beforeWrite: () => this.#subscriptions.beforeWrite(),
      onFailure: this.reportError,
      onTrouble: (error) => {
        status.failed('channel', error, 1);
        void this.#connect(isOverloaded(error) ? retryDelayMs(error, 1) : 0);
      },
    });
    this.#healthCheck = new HealthCheck(this.channel, status);
    if (watchesPrimary) database.onTrouble = this.#healthCheck.recheck;
    void detach(() => this.#connect());
  }

  get status(): PubSubStatus {
    return this.#status.current;
  }

  /** Whether something has failed and has not recovered yet. Unlike `status`, this also covers the first connection. */
  get isFailing(): boolean {
    return this.#status.isFailing;
  }

  get closed(): boolean {
    return this.#closed;
  }

  checkOpen(): void {
    if (this.#closed) throw closed('MongodbPubSub');
  }

  readonly warn = (message: string): void => this.#reporter.warn(message);

  readonly reportError = (error: unknown): void => this.#status.error(error);

  reportGap(error: Error): void {
    this.#status.gap(error);
  }

  /** Resolves a call's `session` option. Call it in the caller's async context. */
  sessionOf(given: SessionOption['session']): ClientSession | undefined {
    return this.database.sessions.resolve(given, this.warn);
  }

  /** Writes an application's message, with a span if there is an observer. */
  publish(message: OutgoingMessage, session: ClientSession | undefined): Promise<void> {
    if (!this.observer) return this.write(message, session);
    const written = observeWrite(
      this.observer,
      { name: 'send', target: 'subscribers', topic: message.topic },
      (trace) => this.write({ ...message, payload: withObservation(message.payload), trace }, session),
    );
    return this.#writer.preserveUnhandled(written);
  }

  /** Resolves when the database has the message. Messages that go into one write share a promise. */
  write(message: Outgoing, session?: ClientSession): Promise<void> {
    if (!session) return this.#writer.write(message);
    return writeInSession(this.database, this.#writer, this.outbox!, session, message);
  }

  /** Starts to number this instance's messages, so that it can recognise them when they are read. */
  numberMessages(): OwnMessages {
    return this.#writer.numberMessages();
  }

  /** For a subscriber with `after`, returns a promise that rejects if its replay cannot start. */
  subscribe(subscriber: Subscriber): Promise<void> | undefined {
    return this.#subscriptions.add(subscriber);
  }

  unsubscribe(subscriber: Subscriber): void {
    this.#subscriptions.remove(subscriber);
  }

  /** Starts the reader now. Otherwise the first subscriber starts it. */
  startReader(): void {
    this.#subscriptions.start();
  }

  /** Resolves when every subscriber so far will get whatever is published from now on. */
  listening(): Promise<void> {
    return this.#subscriptions.listening();
  }

  async ready(): Promise<void> {
    this.checkOpen();
    await this.database.retry(() => this.channel.open());
    await this.listening();
    this.checkOpen();
  }

  checkHealth(timeoutMs: number | undefined): Promise<PubSubHealth> {
    return this.#healthCheck.run(timeoutMs);
  }

  stats(): PubSubStats {
    const { written: published, backlog } = this.#writer;
    const { delivered, dropped, subscribers } = this.#subscriptions.counts();
    const { gaps, reconnects } = this.#status;
    return { published, delivered, dropped, gaps, reconnects, subscribers, backlog };
  }

  /** Empties the channel, and gives it the transport that the settings name. */
  async reset(): Promise<{ hasNewTransport: boolean }> {
    await this.#writer.flush();
    const hasNewTransport = await this.channel.changeTransport();
    if (!hasNewTransport) await this.channel.reset();
    return { hasNewTransport };
  }

  async close(options: { jobsTimeoutMs?: number; flushMs?: number }): Promise<void> {
    if (this.dependents.size > 0) {
      // A running handler may use any of them, so none closes before all have stopped.
      await Promise.allSettled([...this.dependents].map((each) => each.stop(options.jobsTimeoutMs)));
      await Promise.allSettled([...this.dependents].map((each) => each.close()));
    }
    this.#closed = true;
    this.#subscriptions.close();
    this.#status.closed();
    await settleWithin(this.#writer.flush(), options.flushMs ?? FLUSH_DEADLINE_MS);
  }

  /** Retries until the channel is open, so that the status is right even when nobody publishes or subscribes. */
  async #connect(delayMs = 0): Promise<void> {
    if (this.#connecting) return;
    this.#connecting = true;
    if (delayMs > 0) await sleep(delayMs, this.database.signal);
    for (let failures = 1; !this.#closed; failures++) {
      try {
        await this.channel.open();
        break;
      } catch (error) {
        this.#status.failed('channel', error, failures);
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
