import { EventEmitter } from 'node:events';
import type { Document } from 'mongodb';
import { version } from '../../../package.json';
import { settleWithin } from '../../base/async';
import { checkFunction, checkNumber, MAX_TIMER_MS, optional } from '../../base/checks';
import { closed, invalid, toError } from '../../base/errors';
import { Reporter } from '../../base/reporter';
import { type Target, targetOf } from './connection';
import { Engine } from './engine';
import { importScheduledEvents } from './import';
import { Listeners } from './listeners';
import { Operations } from './operations';
import type {
  BulkResult,
  Callback,
  Connection,
  CustomEmitter,
  DeleteResult,
  NewEvent,
  Options,
  Order,
  RemoveFilter,
  ScheduledEvent,
  ScheduleResult,
  UpdateResult,
} from './types';

const FLUSH_DEADLINE_MS = 5000;
const OPERATIONS = [
  'schedule',
  'scheduleBulk',
  'list',
  'findByName',
  'findByStorageId',
  'remove',
  'purge',
  'enable',
  'disable',
] as const;
const LISTENER_METHODS = [
  'on',
  'addListener',
  'prependListener',
  'off',
  'removeListener',
  'removeAllListeners',
] as const;

/** Calls back if it is given a callback, and otherwise returns a promise. */
interface Method<Args extends unknown[], Result> {
  (...args: Args): Promise<Result>;
  (...args: [...Required<Args>, callback: Callback<Result>]): undefined;
  (callback: [] extends Args ? Callback<Result> : never): undefined;
}

/** The interface of mongo-scheduler-more. One instance that listens to an event's name handles it. */
export class MongoSchedulerMore extends EventEmitter {
  static readonly importScheduledEvents = importScheduledEvents;

  /** Adds an event, or replaces the one with the same `name`, `after`, `cron`, `id`, `collection` and `query`. */
  declare schedule: Method<[event: NewEvent], ScheduleResult>;
  /** Checks all events before it stores any. */
  declare scheduleBulk: Method<[events: readonly NewEvent[]], BulkResult>;
  declare list: Method<[options?: Order & { query?: Document }], ScheduledEvent[]>;
  declare findByName: Method<[options: Order & { name: string }], ScheduledEvent[]>;
  declare findByStorageId: Method<[options: Order & { id: unknown; name?: string }], ScheduledEvent[]>;
  declare remove: Method<[filter: RemoveFilter], DeleteResult>;
  declare purge: Method<[options: { force: true }], DeleteResult>;
  /** Ends `disable`, and enables the events that were scheduled as disabled. */
  declare enable: Method<[], UpdateResult>;
  /** Stops every instance from firing, also events that are scheduled later. */
  declare disable: Method<[], UpdateResult>;

  readonly #target: Target;
  readonly #engine: Engine;
  readonly #operations: Operations;
  readonly #listeners: Listeners | undefined;
  readonly #custom: CustomEmitter | undefined;
  readonly #reporter = new Reporter(this);
  readonly #calls = new Set<Promise<unknown>>();
  #closing: Promise<void> | undefined;
  #closed = false;

  static {
    const prototype = this.prototype as unknown as Record<
      string,
      (this: MongoSchedulerMore, ...args: never) => unknown
    >;
    for (const name of OPERATIONS) {
      prototype[name] = function (...args: unknown[]) {
        const callback = args.findLast((arg) => typeof arg === 'function') as Callback<unknown> | undefined;
        return this.#call(
          () => this.#operations[name]((args[0] === callback ? undefined : args[0]) as never),
          callback,
        );
      };
    }
    // A 'newListener' listener would not do: the application's removeAllListeners() would remove it.
    for (const name of LISTENER_METHODS) {
      prototype[name] = function (...args: [string, () => void]) {
        EventEmitter.prototype[name].apply(this, args);
        this.#listeners?.update();
        return this;
      };
    }
  }

  constructor(connection: Connection, options: Options = {}) {
    super();
    this.#target = targetOf(connection, options);
    const pollIntervalMs = optional(checkNumber, 'pollInterval', options.pollInterval || null, 1, MAX_TIMER_MS);
    const custom = (this.#custom = options.customEventEmitter ?? undefined);
    if (custom && (typeof custom.emit !== 'function' || typeof custom.eventNames !== 'function')) {
      throw invalid('customEventEmitter has no emit or no eventNames. Pass an EventEmitter or an EventEmitter3.');
    }
    this.#engine = new Engine(this.#target, pollIntervalMs);
    this.#engine.onError(this.#report);
    this.#operations = new Operations(this.#engine);
    this.#listeners = options.doNotFire ? undefined : new Listeners(this.#engine, this, custom, this.#report);
  }

  static version(): string {
    return version;
  }

  version(): string {
    return version;
  }

  /** Waits for running listeners and calls, and closes the client if this instance opened it. It never rejects. */
  close(): Promise<void>;
  close(callback: Callback<void>): undefined;
  close(callback?: Callback<void>): Promise<void> | undefined {
    return this.#answer((this.#closing ??= this.#close()), optional(checkFunction, 'callback', callback));
  }

  async #close(): Promise<void> {
    // Running listeners may still schedule.
    await this.#listeners?.close();
    this.#closed = true;
    await settleWithin(Promise.allSettled(this.#calls), FLUSH_DEADLINE_MS);
    await this.#engine.pubsub.close();
    await this.#target.close();
  }

  #call(operation: () => Promise<unknown>, callback: Callback<unknown> | undefined): Promise<unknown> | undefined {
    const call = this.#closed ? Promise.reject(closed('scheduler')) : operation();
    this.#calls.add(call);
    return this.#answer(
      call.finally(() => this.#calls.delete(call)),
      callback,
    );
  }

  #answer<T>(result: Promise<T>, callback: Callback<T> | undefined): Promise<T> | undefined {
    if (!callback) return result;
    result
      .then(
        (value) => callback(null, value),
        (error: unknown) => callback(toError(error)),
      )
      .catch((error: unknown) => this.#report(toError(error)));
    return undefined;
  }

  readonly #report = (error: Error, event?: unknown): void => {
    const custom = this.#custom?.eventNames().includes('error') ? this.#custom : undefined;
    if (custom) this.#reporter.call(() => custom.emit('error', error, event));
    if (custom || this.listenerCount('error') > 0) this.#reporter.emit('error', error, event);
    else this.#reporter.error(error);
  };
}
