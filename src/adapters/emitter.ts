import { checkFunction } from '../base/checks';
import { closed } from '../base/errors';
import type { Bus } from '../bus/bus';
import type { AnyPayload } from '../bus/types';
import type { OwnMessages } from '../channel/own-messages';
import { type AdapterOptions, checkAdapterOptions, listen, reportRefusal } from './synchronous-host';

type AnyEvents = Record<string | symbol, AnyPayload[]>;
type Name<Events> = (keyof Events & (string | symbol)) | 'error';
type Args<Events, N> = [N] extends [keyof Events] ? Extract<Events[N], unknown[]> : [error: Error];
type Listener<Events, N> = (...args: Args<Events, N>) => unknown;
type AnyListener = (...args: AnyPayload[]) => unknown;

interface Registration {
  listener: AnyListener;
  context: unknown;
  once: boolean;
  /** The serial numbers of this instance's messages that were sent before the listener was added. It skips them. */
  sentBefore: { after: number; upTo: number };
}

/**
 * An EventEmitter whose events reach the listeners of every process, this one included, through the database.
 * `Events` maps each name to its arguments. `'error'` and symbols stay in this process.
 */
export class MongodbEmitter<Events extends object = AnyEvents> {
  readonly #pubsub: AdapterOptions['pubsub'];
  readonly #bus: Bus;
  readonly #own: OwnMessages;
  /** A list of registrations is replaced and never changed, so a delivery in progress is not affected. */
  readonly #events = new Map<string | symbol, { registrations: Registration[]; stop: (() => void) | undefined }>();
  /** Set while listeners run: their event, which stays subscribed meanwhile, and the last serial number before they began. */
  #delivering: { name: string | symbol; latest: number } | undefined;
  #maxListeners = Infinity;
  #closed = false;

  constructor(options: AdapterOptions) {
    this.#bus = checkAdapterOptions('MongodbEmitter', options);
    this.#pubsub = options.pubsub;
    this.#own = this.#bus.numberMessages();
  }

  /** Publishes without waiting, and returns true, since listeners elsewhere are unknown. A failure goes to `'error'`. */
  emit<N extends Name<Events>>(name: N, ...args: Args<Events, N>): boolean {
    if (isLocal(name)) return this.#deliver(name, args);
    this.emitAsync(name, ...args).catch((error: unknown) => {
      if (this.#events.has('error')) this.#deliver('error', [error]);
      else reportRefusal(this.#bus, error);
    });
    return true;
  }

  /** As `emit`, but resolves when the database has the event, and rejects if it cannot. */
  async emitAsync<N extends Name<Events>>(name: N, ...args: Args<Events, N>): Promise<void> {
    if (this.#closed) throw closed('MongodbEmitter');
    if (isLocal(name)) this.#deliver(name, args);
    else await this.#pubsub.publish(name as string, args);
  }

  /** `context` is the listener's `this`. */
  on<N extends Name<Events>>(name: N, listener: Listener<Events, N>, context?: unknown): this {
    return this.#add(name, { listener, context, once: false }, 'last');
  }

  addListener<N extends Name<Events>>(name: N, listener: Listener<Events, N>, context?: unknown): this {
    return this.on(name, listener, context);
  }

  once<N extends Name<Events>>(name: N, listener: Listener<Events, N>, context?: unknown): this {
    return this.#add(name, { listener, context, once: true }, 'last');
  }

  prependListener<N extends Name<Events>>(name: N, listener: Listener<Events, N>, context?: unknown): this {
    return this.#add(name, { listener, context, once: false }, 'first');
  }

  prependOnceListener<N extends Name<Events>>(name: N, listener: Listener<Events, N>, context?: unknown): this {
    return this.#add(name, { listener, context, once: true }, 'first');
  }

  /**
   * Removes the latest registration of `listener`: one with this `context` if that is given, and one made by `once` if
   * `once` is true. Without `listener`, it removes all.
   */
  off<N extends Name<Events>>(name: N, listener?: Listener<Events, N>, context?: unknown, once?: boolean): this {
    if (listener === undefined) return this.#filterListeners(name, () => false);
    const found = this.#registrationsOf(name).findLast(
      (each) =>
        each.listener === listener && (context == null || (each.context ?? this) === context) && (!once || each.once),
    );
    return this.#filterListeners(name, (each) => each !== found);
  }

  removeListener<N extends Name<Events>>(
    name: N,
    listener?: Listener<Events, N>,
    context?: unknown,
    once?: boolean,
  ): this {
    return this.off(name, listener, context, once);
  }

  removeAllListeners(name?: Name<Events>): this {
    for (const each of name === undefined ? [...this.#events.keys()] : [name]) this.#filterListeners(each, () => false);
    return this;
  }

  /** Only those of this emitter, not of other processes. The same goes for `listenerCount` and `eventNames`. */
  listeners(name: Name<Events>): AnyListener[] {
    return this.#registrationsOf(name).map(({ listener }) => listener);
  }

  rawListeners(name: Name<Events>): AnyListener[] {
    return this.listeners(name);
  }

  listenerCount<N extends Name<Events>>(name: N, listener?: Listener<Events, N>): number {
    return this.listeners(name).filter((each) => listener === undefined || each === listener).length;
  }

  eventNames(): Name<Events>[] {
    return [...this.#events.keys()].filter((name) => this.#registrationsOf(name).length > 0) as Name<Events>[];
  }

  /** For code that expects Node's emitter. No limit is enforced. */
  setMaxListeners(count: number): this {
    this.#maxListeners = count;
    return this;
  }

  getMaxListeners(): number {
    return this.#maxListeners;
  }

  /** Resolves when the listeners added so far get events from every process. They get this one's from the start. */
  ready(): Promise<void> {
    return this.#pubsub.ready();
  }

  /** Removes the listeners and refuses further events. `pubsub` stays open. */
  async close(): Promise<void> {
    this.#closed = true;
    this.removeAllListeners();
  }

  #registrationsOf(name: string | symbol): Registration[] {
    return this.#events.get(name)?.registrations ?? [];
  }

  #add(name: string | symbol, given: Omit<Registration, 'sentBefore'>, place: 'first' | 'last'): this {
    if (this.#closed) throw closed('MongodbEmitter');
    checkFunction('listener', given.listener);
    // A listener that is added inside another listener gets every event after that one, as with Node's own emitter.
    const registration = { ...given, sentBefore: { after: this.#delivering?.latest ?? -1, upTo: this.#own.latest } };
    const payload = (value: unknown, cursor: string): void => this.#receive(name, value, cursor);
    const { registrations, stop } = this.#events.get(name) ?? {
      registrations: [],
      stop: isLocal(name) ? undefined : listen(this.#bus, name, { payload }),
    };
    const added = place === 'first' ? [registration, ...registrations] : [...registrations, registration];
    this.#events.set(name, { registrations: added, stop });
    return this;
  }

  #filterListeners(name: string | symbol, test: (registration: Registration) => boolean): this {
    const event = this.#events.get(name);
    if (!event) return this;
    event.registrations = event.registrations.filter(test);
    if (event.registrations.length === 0 && name !== this.#delivering?.name) {
      event.stop?.();
      this.#events.delete(name);
    }
    return this;
  }

  #receive(name: string | symbol, payload: unknown, cursor: string): void {
    this.#delivering = { name, latest: this.#own.latest };
    try {
      // A payload from a plain `publish` becomes one argument, unless it is an array.
      this.#deliver(name, Array.isArray(payload) ? payload : [payload], this.#own.serialOf(cursor));
    } finally {
      this.#delivering = undefined;
      if (this.#registrationsOf(name).length === 0) this.#filterListeners(name, () => false);
    }
  }

  #deliver(name: string | symbol, args: unknown[], serial?: number): boolean {
    const registrations = this.#registrationsOf(name);
    const report = this.#bus.reportError;
    const onError = name === 'error' ? report : (error: unknown): void => void this.#deliver('error', [error]);
    if (name === 'error' && registrations.length === 0) report(args[0]);
    for (const registration of registrations) {
      const { listener, context, once, sentBefore } = registration;
      if (serial !== undefined && serial > sentBefore.after && serial <= sentBefore.upTo) continue;
      if (once) this.#filterListeners(name, (each) => each !== registration);
      try {
        const result = listener.apply(context ?? this, args) as Promise<unknown> | undefined;
        if (typeof result?.then === 'function') result.then(undefined, onError);
      } catch (error) {
        onError(error);
      }
    }
    return registrations.length > 0;
  }
}

/** `'error'` stays local, or one process's failure would reject `events.once` in all the others. */
function isLocal(name: string | symbol): boolean {
  return name === 'error' || typeof name === 'symbol';
}
