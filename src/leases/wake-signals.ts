import { randomUUID } from 'node:crypto';
import type { ClientSession } from 'mongodb';
import { ignore, settleWithin } from '../base/async';
import { isOurError } from '../base/errors';
import { delay } from '../base/timers';
import type { Bus } from '../bus/bus';
import { CallbackSubscriber } from '../bus/subscriber';
import type { Message } from '../bus/types';
import { encodePayload } from '../payload/encode';
import { openSignalBus } from './signal-bus';

/** Signals that follow each other faster than this share a write. The first never waits. */
const MIN_INTERVAL_MS = 5;
/** After a large write the pause is longer, by a millisecond for every few values, so that busy workers signal less. */
const MAX_INTERVAL_MS = 40;
/** Past this, a signal names nothing, and its listeners look at everything. */
const MAX_VALUES = 10_000;
const FLUSH_DEADLINE_MS = 500;

type Value = string | number;

/** Gets the values that were sent, or nothing when some may have been missed. */
type Listener = (values?: Value[]) => void;

/**
 * Wakes other processes. Signals have a channel of their own, so they neither reach users' subscriptions nor evict
 * their messages. They only save time: polling finds whatever a lost one would have told.
 */
export class Signals {
  readonly #bus: Bus;
  readonly #sender = randomUUID();
  readonly #listeners = new Map<string, Set<Listener>>();
  #unsent = new Map<string, Set<Value>>();
  #sending: Promise<void> | undefined;
  readonly #afterSession = new WeakMap<ClientSession, Map<string, number>>();

  constructor(bus: Bus, warn: (message: string) => void) {
    const connectionListener = (event: string, data: unknown): void => {
      if (event === 'gap') for (const topic of this.#listeners.keys()) this.#tell(topic);
      if (event === 'error' && !(isOurError(data) && /TIMEOUT|CLOSED/.test(data.code))) {
        warn(`Processes cannot wake each other, so new work waits for the next poll: ${(data as Error).message}`);
      }
    };
    this.#bus = openSignalBus(bus, this.#sender, connectionListener);
  }

  /** The listener is also called, with nothing, once signals from other processes are sure to arrive. */
  listen(topic: string, listener: Listener): () => void {
    const listeners = this.#listeners.get(topic) ?? new Set();
    this.#listeners.set(topic, listeners.add(listener));
    const { subscriptions } = this.#bus;
    const onMessage = ({ payload, sentBy }: Message): void => {
      if (sentBy !== this.#sender) listener((payload as Value[] | null) ?? undefined);
    };
    const subscriber = new CallbackSubscriber({ topics: [topic], pattern: false, after: undefined }, onMessage, ignore);
    void subscriptions.add(subscriber);
    subscriptions.listening().then(() => listener(), ignore);
    return () => {
      subscriptions.remove(subscriber);
      if (listeners.delete(listener) && listeners.size === 0) this.#listeners.delete(topic);
    };
  }

  send(topic: string, values: Value[]): void {
    this.#tell(topic, values);
    if (this.#bus.closed) return;
    const unsent = this.#unsent.get(topic) ?? new Set();
    this.#unsent.set(topic, unsent);
    for (const value of values) if (unsent.size <= MAX_VALUES) unsent.add(value);
    this.#sending ??= this.#drain();
  }

  /** Says that work is due at `time`. Work in a transaction cannot be seen before its session ends. */
  sendDue(topic: string, time: number, session?: ClientSession): void {
    if (!session?.inTransaction()) return this.send(topic, [time]);
    let due = this.#afterSession.get(session);
    if (!due) {
      const times = (due = new Map<string, number>());
      this.#afterSession.set(session, times);
      session.once('ended', () => times.forEach((earliest, each) => this.send(each, [earliest])));
    }
    due.set(topic, Math.min(time, due.get(topic) ?? Infinity));
  }

  async close(): Promise<void> {
    if (this.#sending) await settleWithin(this.#sending, FLUSH_DEADLINE_MS);
    await this.#bus.close(0);
  }

  #tell(topic: string, values?: Value[]): void {
    for (const listener of this.#listeners.get(topic) ?? []) listener(values);
  }

  async #drain(): Promise<void> {
    while (this.#unsent.size > 0) {
      const unsent = this.#unsent;
      this.#unsent = new Map();
      const writes = [...unsent].map(([topic, values]) =>
        this.#bus.writer.write({ topic, payload: encodePayload(values.size > MAX_VALUES ? null : [...values]) }),
      );
      const count = [...unsent.values()].reduce((sum, values) => sum + values.size, 0);
      await Promise.allSettled([...writes, delay(Math.min(MAX_INTERVAL_MS, MIN_INTERVAL_MS + count / 4))]);
    }
    this.#sending = undefined;
  }
}
