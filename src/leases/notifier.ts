import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import type { ClientSession } from 'mongodb';
import { ignore, settleWithin } from '../base/async';
import { isOurError } from '../base/errors';
import { MIB } from '../base/heap';
import { Reporter } from '../base/reporter';
import { delay } from '../base/timers';
import { Bus } from '../bus/bus';
import { CallbackSubscriber } from '../bus/subscriber';
import type { ConnectionListener, Message } from '../bus/types';
import { Code, codeOf } from '../database/driver-errors';
import { encodePayload } from '../payload/encode';
import { afterTransaction } from '../tables/after-transaction';
import { PeerPresence } from './peer-presence';

/** Signals that follow each other faster than this share a write. The first never waits. */
const MIN_INTERVAL_MS = 5;
/** After a large write the pause is longer, by a millisecond for every few values, so that busy workers signal less. */
const MAX_INTERVAL_MS = 40;
/** Past this, a signal names nothing, and its listeners look at everything. */
const MAX_VALUES = 10_000;
const FLUSH_DEADLINE_MS = 500;
const CHANNEL = { size: 4 * MIB, retentionMs: 60_000 };
/** A process that begins to listen calls here, and the others answer. Each names the topics that it listens to. */
const ROLL_CALL = 'roll call';
/** The releases whose senders lack this name no topics, and the first answers no call. They get every signal. */
const SENDER_PREFIX = 'names topics ';

type Value = string | number;

/** Gets the values that were sent, or nothing when some may have been missed. Within a process, `id` may name the only work. */
type Listener<Sent = Value> = (values?: Sent[], id?: string) => void;

type Warn = (message: string) => void;

const ofBus = new WeakMap<Bus, Notifier>();

/**
 * Wakes other processes. Signals have a channel of their own, so they neither reach users' subscriptions nor evict
 * their messages. They only save time: polling finds whatever a lost one would have told.
 */
export class Notifier {
  readonly #bus: Bus;
  readonly #sender = SENDER_PREFIX + randomUUID();
  readonly #users = new Set<Warn>();
  readonly #listeners = new Map<string, Set<Listener>>();
  readonly #peers = new PeerPresence(() => this.#write(ROLL_CALL, ['call', ...this.#listeners.keys()]));
  /** The topics of signals that were not written, since nobody else seemed to listen. */
  readonly #withheld = new Set<string>();
  #listening: 'no' | 'soon' | 'yes' = 'no';
  #hasFailed = false;
  /** `null` names nothing. */
  #unsent = new Map<string, Set<Value> | null>();
  #sending: Promise<void> | undefined;

  /** All that is built on one bus shares its notifier, and so one cursor. Pass the same `warn` to `leave`. */
  static join(bus: Bus, warn: Warn): Notifier {
    const notifier = ofBus.get(bus) ?? new Notifier(bus);
    ofBus.set(bus, notifier);
    notifier.#users.add(warn);
    return notifier;
  }

  private constructor(private readonly owner: Bus) {
    this.#bus = openSignalBus(owner, this.#sender, (event, data) => {
      // Calls, answers and signals may have been lost.
      if (event === 'gap' || event === 'reconnected' || (event === 'channel ready' && this.#hasFailed)) {
        this.#call();
        this.#writeWithheld();
        for (const topic of this.#listeners.keys()) this.#tell(topic);
      }
      this.#hasFailed ||= event === 'error';
      if (event !== 'error' || (isOurError(data) && /TIMEOUT|CLOSED/.test(data.code))) return;
      for (const warn of this.#users)
        warn(`Processes cannot wake each other, so new work waits for the next poll: ${(data as Error).message}`);
    });
  }

  /** Whether the signals of other processes arrive. */
  get isListening(): boolean {
    return this.#listening === 'yes' && !this.#bus.isFailing;
  }

  /** The listener is also called, with nothing, once signals from other processes are sure to arrive. */
  listen<Sent extends Value>(topic: string, given: Listener<Sent>): () => void {
    const listener = given as Listener;
    if (this.#listening === 'no') this.#joinRollCall();
    if (this.#listening === 'yes' && !this.#listeners.has(topic)) this.#write(ROLL_CALL, ['here', topic]);
    const listeners = this.#listeners.get(topic) ?? new Set();
    this.#listeners.set(topic, listeners.add(listener));
    const unsubscribe = this.#subscribe(topic, listener);
    this.#bus.listening().then(() => listener(), ignore);
    return () => {
      unsubscribe();
      if (listeners.delete(listener) && listeners.size === 0) this.#listeners.delete(topic);
    };
  }

  send(topic: string, values: Value[], id?: string): void {
    this.#tell(topic, values, id);
    if (this.isListening && !this.#peers.mayListenTo(topic) && this.#withheld.size < MAX_VALUES)
      this.#withheld.add(topic);
    else this.#write(topic, values);
  }

  /** Says that work is due at `time`. `id` is that of its document, if there is only one. */
  sendDue(topic: string, time: number, session?: ClientSession, id?: string): void {
    if (session?.inTransaction()) afterTransaction(session, `${this.#sender} ${topic}`, () => this.send(topic, [0]));
    else this.send(topic, [time], id);
  }

  /** Resolves when the signals so far are written, or have had their time. */
  async flush(): Promise<void> {
    if (this.#sending) await settleWithin(this.#sending, FLUSH_DEADLINE_MS);
  }

  async leave(warn: Warn): Promise<void> {
    // A call may be on its way here.
    if (this.#users.delete(warn) && this.#users.size === 0) {
      ofBus.delete(this.owner);
      this.#listening = 'soon';
      this.#writeWithheld();
    }
    await this.flush();
    if (this.#users.size === 0 && !this.#bus.closed) await this.#bus.close({ flushMs: 0 });
  }

  #joinRollCall(): void {
    this.#listening = 'soon';
    this.#subscribe(
      ROLL_CALL,
      (words) => words?.includes('call') && this.#write(ROLL_CALL, ['here', ...this.#listeners.keys()]),
    );
    this.#bus.listening().then(() => this.#call(), ignore);
  }

  #call(): void {
    if (this.#listening === 'no' || this.#users.size === 0) return;
    this.#listening = 'yes';
    this.#peers.callAgain();
  }

  #subscribe(topic: string, listener: Listener): () => void {
    const onMessage = ({ payload, sentBy }: Message): void => {
      if (sentBy === this.#sender) return;
      const values = (payload as Value[] | null) ?? undefined;
      this.#peers.heard(sentBy?.startsWith(SENDER_PREFIX) ? (topic === ROLL_CALL ? (values ?? 'all') : []) : 'all');
      this.#writeWithheld((each) => this.#peers.mayListenTo(each));
      listener(values);
    };
    const subscriber = new CallbackSubscriber({ topics: [topic], pattern: false, after: undefined }, onMessage, ignore);
    void this.#bus.subscribe(subscriber);
    return () => this.#bus.unsubscribe(subscriber);
  }

  #tell(topic: string, values?: Value[], id?: string): void {
    for (const listener of this.#listeners.get(topic) ?? []) listener(values, id);
  }

  #writeWithheld(isWanted: (topic: string) => boolean = () => true): void {
    for (const topic of this.#withheld) if (isWanted(topic) && this.#withheld.delete(topic)) this.#write(topic, null);
  }

  #write(topic: string, values: Value[] | null): void {
    if (this.#bus.closed || this.owner.database.time.isManual) return;
    const unsent = this.#unsent.get(topic);
    const all = values && unsent !== null ? (unsent ?? new Set<Value>()) : null;
    for (const value of values ?? []) all?.add(value);
    this.#unsent.set(topic, all && all.size <= MAX_VALUES ? all : null);
    this.#sending ??= this.#drain();
  }

  /** Unlike a `Batcher`, it merges signals while they wait, so a database that is away lets no backlog grow. */
  async #drain(): Promise<void> {
    while (this.#unsent.size > 0) {
      const unsent = this.#unsent;
      this.#unsent = new Map();
      const writes = [...unsent].map(([topic, values]) =>
        this.#bus.write({ topic, payload: encodePayload(values && [...values]) }),
      );
      const count = [...unsent.values()].reduce((sum, values) => sum + (values?.size ?? 0), 0);
      await Promise.allSettled([...writes, delay(Math.min(MAX_INTERVAL_MS, MIN_INTERVAL_MS + count / 4))]);
    }
    this.#sending = undefined;
  }
}

/** After a change of the channel's transport. The next process that needs them makes their channel anew, of that kind. */
export async function dropSignals({ database, channel }: Bus): Promise<void> {
  const { db } = await database.server();
  await database.reply(db.command({ drop: signalsOf(channel) })).catch((error: unknown) => {
    if (codeOf(error) !== Code.NamespaceNotFound) throw error;
  });
}

function signalsOf({ settings }: Bus['channel']): string {
  return `${settings.name}_signals`;
}

/** The small channel beside a bus's own, made with the same transport. */
function openSignalBus({ database, channel }: Bus, sentBy: string, connectionListener: ConnectionListener): Bus {
  const settings = { name: signalsOf(channel), like: channel, ...CHANNEL, sentBy };
  return new Bus(database, new Reporter(new EventEmitter()), {
    settings,
    maxBacklogBytes: Infinity,
    connectionListener,
  });
}
