import { EventEmitter } from 'node:events';
import { ignore } from '../base/async';
import { checkForce, checkFunction, checkName } from '../base/checks';
import { closed, invalid, toError } from '../base/errors';
import { Reporter } from '../base/reporter';
import type { UntypedOnly } from '../base/type-maps';
import { warnOfUnknownOptions } from '../base/unknown-options';
import { BUS, Bus } from '../bus/bus';
import { MONITOR } from '../bus/observer';
import { CallbackSubscriber, type Subscriber } from '../bus/subscriber';
import type { AnyPayload, Message, PubSubStatus } from '../bus/types';
import { Database, type DatabaseMode } from '../database/database';
import type { SessionHandle } from '../database/sessions';
import { dropSignals } from '../leases/notifier';
import { Outbox } from '../relay/outbox';
import { currentInterceptor } from './interception';
import { IteratorSubscriber } from './iterator-subscriber';
import { IteratorBuffer } from './iterator-buffer';
import { BufferIterator } from './buffer-iterator';
import {
  checkBufferOptions,
  checkInterest,
  checkPublishOptions,
  checkPubSubOptions,
  checkTimeoutOption,
} from './options';
import type {
  AnyTopics,
  CloseOptions,
  HealthOptions,
  IteratorOptions,
  MessageOf,
  PublishOptions,
  PubSubEvents,
  PubSubHealth,
  PubSubIterator,
  PubSubMongoDbOptions,
  PubSubStats,
  SubscribeOptions,
  TopicOf,
  UntypedTopic,
} from './types';

type OneOrMany<T> = T | readonly T[];

/** A `PubSubEngine` whose messages reach every subscriber in every process on the same MongoDB database. */
export class MongodbPubSub<Topics extends AnyTopics = AnyTopics> extends EventEmitter<PubSubEvents> {
  static {
    const subscribing = ['pattern', 'after'];
    const iterating = [...subscribing, 'signal', 'bufferSize', 'bufferBytes', 'overflow', 'onGap'];
    warnOfUnknownOptions(
      this.prototype as MongodbPubSub,
      {
        subscribe: [2, ...subscribing],
        asyncIterator: [1, ...iterating],
        asyncIterableIterator: [1, ...iterating],
        messages: [1, ...iterating],
        reset: [0, 'force'],
        ...{ unsubscribe: [1], position: [0], ready: [0], stats: [0] },
      },
      (pubsub, message) => pubsub.#bus.warn(message),
    );
  }

  readonly #bus: Bus;
  readonly #callbacks = new Map<number, Subscriber>();
  readonly #payloadOf: (message: Message) => unknown;
  readonly #messageOf: (message: Message) => Message;
  #nextId = 0;
  #closing: Promise<void> | undefined;

  /** `mode` is for the library's own entry points. Applications pass only `options`. */
  constructor(options: PubSubMongoDbOptions = {}, mode?: DatabaseMode) {
    super();
    const { maxBacklogBytes, instances, ...settings } = checkPubSubOptions(options);
    const { serializer, connectionListener, commonMessageHandler: handler } = options;
    this.#payloadOf = handler ? ({ payload }): unknown => handler(payload) : ({ payload }): unknown => payload;
    this.#messageOf = handler ? (message) => ({ ...message, payload: this.#payloadOf(message) }) : (message) => message;
    const busOptions = { settings, maxBacklogBytes, serializer, instances, connectionListener, watchesPrimary: true };
    this.#bus = new Bus(new Database(options, mode), new Reporter(this), busOptions);
    this.#bus.outbox = new Outbox(this.#bus);
    Object.defineProperty(this, BUS, { value: this.#bus });
  }

  /** The value of the last `'status'` event, and `'connecting'` before the first. */
  get status(): PubSubStatus {
    return this.#bus.status;
  }

  /** Resolves when the database has the message. One instance's messages arrive in the order of these calls. */
  publish<Payload>(
    topic: string,
    payload: Payload,
    options?: PublishOptions<SessionHandle | null>,
    ...none: UntypedOnly<Topics>
  ): Promise<void>;
  /** Resolves when the database has the message. One instance's messages arrive in the order of these calls. */
  publish<Topic extends TopicOf<Topics>>(
    topic: Topic,
    payload: Topics[Topic],
    options?: PublishOptions<SessionHandle | null>,
  ): Promise<void>;
  publish(topic: string, payload: unknown, options?: PublishOptions<SessionHandle | null>): Promise<void> {
    // Not `async`, so that the caller gets the writer's own promise. A batch shares it, and an outage marks it handled.
    try {
      const bus = this.#bus;
      bus.checkOpen();
      const message = { topic: checkName('topic', topic), payload: bus.codec.encode(payload) };
      const addressed = options == null ? message : { ...message, ...checkPublishOptions(options) };
      return bus.publish(addressed, bus.sessionOf(options?.session));
    } catch (error) {
      return Promise.reject(toError(error));
    }
  }

  /** Resolves with an id for `unsubscribe`, once the subscription is listening. */
  subscribe(
    pattern: string,
    onMessage: (payload: Topics[TopicOf<Topics>], message: MessageOf<Topics, TopicOf<Topics>>) => unknown,
    options: SubscribeOptions & { pattern: true },
  ): Promise<number>;
  subscribe<Topic extends TopicOf<Topics>>(
    topic: Topic,
    onMessage: (payload: Topics[Topic], message: Message<Topics[Topic], Topic>) => unknown,
    options?: SubscribeOptions | object,
  ): Promise<number>;
  subscribe<Payload>(
    topic: UntypedTopic<Topics>,
    onMessage: (payload: Payload, message: Message<Payload>) => unknown,
    options?: SubscribeOptions | object,
  ): Promise<number>;
  subscribe(
    topic: string,
    onMessage: (payload: AnyPayload, message: AnyPayload) => unknown,
    options?: SubscribeOptions,
  ): Promise<number> {
    try {
      this.#bus.checkOpen();
      checkFunction('onMessage', onMessage);
      const isMonitor = MONITOR in onMessage;
      const { time } = this.#bus.database;
      const callback = (stored: Message): unknown => {
        const message = isMonitor ? stored : this.#messageOf(stored);
        const outcome = onMessage(message.payload, message);
        return time.track?.({ kind: 'subscriber', topic: stored.topic }, outcome) ?? outcome;
      };
      const subscribed = this.#subscribe(
        new CallbackSubscriber(checkInterest(topic, options), callback, this.#bus.reportError, {
          isObserved: !isMonitor,
        }),
      );
      currentInterceptor()?.callback(this.#bus);
      // A failure of the database goes to 'error' as well, and must not end a process that does not await this.
      if (options?.after == null) subscribed.catch(ignore);
      return subscribed;
    } catch (error) {
      return Promise.reject(toError(error));
    }
  }

  unsubscribe(id: number): void {
    const subscriber = this.#callbacks.get(id);
    if (!subscriber) throw invalid(`There is no subscription of id "${id}"`);
    this.#callbacks.delete(id);
    this.#bus.unsubscribe(subscriber);
  }

  /** Yields payloads. It listens from this call on, not from the first `next()`. */
  asyncIterator(
    patterns: OneOrMany<string>,
    options: IteratorOptions & { pattern: true },
  ): PubSubIterator<Topics[TopicOf<Topics>]>;
  asyncIterator<Topic extends TopicOf<Topics>>(
    topics: OneOrMany<Topic>,
    options?: IteratorOptions,
  ): PubSubIterator<Topics[Topic]>;
  asyncIterator<Payload>(topics: OneOrMany<TopicOf<Topics>>, options?: IteratorOptions): PubSubIterator<Payload>;
  asyncIterator(topics: unknown, options?: IteratorOptions): PubSubIterator<unknown> {
    return this.#iterate(topics, options, this.#payloadOf);
  }

  /** Not callable. graphql-subscriptions 3 demands a return type that only its own class has, and this satisfies it. */
  asyncIterableIterator(this: never, topics: OneOrMany<string>): never;
  /** `asyncIterator`, under its name in graphql-subscriptions 3. */
  asyncIterableIterator(
    patterns: OneOrMany<string>,
    options: IteratorOptions & { pattern: true },
  ): PubSubIterator<Topics[TopicOf<Topics>]>;
  asyncIterableIterator<Topic extends TopicOf<Topics>>(
    topics: OneOrMany<Topic>,
    options?: IteratorOptions,
  ): PubSubIterator<Topics[Topic]>;
  asyncIterableIterator<Payload>(
    topics: OneOrMany<TopicOf<Topics>>,
    options?: IteratorOptions,
  ): PubSubIterator<Payload>;
  asyncIterableIterator(topics: unknown, options?: IteratorOptions): PubSubIterator<unknown> {
    return this.#iterate(topics, options, this.#payloadOf);
  }

  /** Yields each payload with its topic, its cursor and its time. */
  messages(
    patterns: OneOrMany<string>,
    options: IteratorOptions & { pattern: true },
  ): PubSubIterator<MessageOf<Topics, TopicOf<Topics>>>;
  messages<Topic extends TopicOf<Topics>>(
    topics: OneOrMany<Topic>,
    options?: IteratorOptions,
  ): PubSubIterator<MessageOf<Topics, Topic>>;
  messages(topics: unknown, options?: IteratorOptions): PubSubIterator<Message> {
    return this.#iterate(topics, options, this.#messageOf);
  }

  /**
   * Resolves with a cursor for now. Take it before a query and subscribe `after` it, and no message is missed in
   * between.
   */
  async position(): Promise<string> {
    this.#bus.checkOpen();
    return this.#bus.positions.end();
  }

  /** Resolves when the channel exists and every subscription made so far is listening. */
  ready(): Promise<void> {
    return this.#bus.ready();
  }

  /** Asks the database now whether this instance can work, as a readiness route needs. It never rejects. */
  async health(options?: HealthOptions): Promise<PubSubHealth> {
    const timeoutMs = checkTimeoutOption('health', options, this.#bus.warn);
    const health = this.#closing ? undefined : await this.#bus.checkHealth(timeoutMs);
    if (health && !this.#closing) return health;
    return { ok: false, status: this.status, latencyMs: 0, error: closed('MongodbPubSub').message };
  }

  stats(): PubSubStats {
    return this.#bus.stats();
  }

  /**
   * Empties the channel. Live subscribers in every process get a gap and continue. If this instance names another
   * `transport` than the channel has, the channel gets that one, and other processes must be restarted.
   */
  async reset(options: { force: true }): Promise<void> {
    this.#bus.checkOpen();
    checkForce('reset', options);
    const { hasNewTransport } = await this.#bus.reset();
    if (hasNewTransport) await dropSignals(this.#bus);
  }

  /**
   * Stops the workers and schedulers built on this instance, and waits for running jobs, which can still publish and
   * schedule. Then it closes those, ends its iterators, and waits up to 5 s for unwritten messages. It never rejects.
   */
  close(options?: CloseOptions): Promise<void>;
  /** `close` can be passed as a listener or a hook. It ignores their arguments. */
  close(): Promise<void>;
  close(options?: CloseOptions): Promise<void> {
    const bus = this.#bus;
    const jobsTimeoutMs = checkTimeoutOption('close', options, bus.warn);
    return (this.#closing ??= bus.close({ jobsTimeoutMs }).then(() => bus.database.close()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #subscribe(subscriber: Subscriber): Promise<number> {
    const bus = this.#bus;
    const id = this.#nextId++;
    this.#callbacks.set(id, subscriber);
    try {
      await (bus.subscribe(subscriber) ?? bus.listening());
    } catch (error) {
      if (bus.closed) return id;
      if (this.#callbacks.has(id)) this.unsubscribe(id);
      throw error;
    }
    return id;
  }

  #iterate<T>(
    topics: unknown,
    options: IteratorOptions | undefined,
    project: (message: Message) => T,
  ): PubSubIterator<T> {
    const bus = this.#bus;
    bus.checkOpen();
    const interest = checkInterest(topics, options);
    const bufferOptions = checkBufferOptions(options);
    const interceptor = currentInterceptor();
    if (interceptor) return interceptor.iterator({ bus, interest, bufferOptions, project });
    const buffer = new IteratorBuffer<T>(bufferOptions);
    new IteratorSubscriber(interest, buffer, project).listen(bus);
    return new BufferIterator(buffer);
  }
}
