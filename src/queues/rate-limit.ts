import { randomUUID } from 'node:crypto';
import type { Document } from 'mongodb';
import { ignore } from '../base/async';
import type { Timer } from '../base/time';
import type { Meta } from '../tables/table-setup';
import type { QueueContext } from './context';
import { rateLogId } from './settings';
import type { RateLimit } from './types';

/** Times are rounded up to this part of the window, which bounds the size of the log. */
const GRAINS = 100;

interface RateLog extends Meta {
  /** So many jobs have started by that time at the latest. */
  starts: [at: number, count: number][];
  /** How many permits the latest write has taken. */
  granted: number;
  /** New with each change. Release 5c81044 writes the log only if this is as it has read it. */
  token: string;
}

/** Times are by the database's clock. The permits are for starts between `from` and `at`. */
interface Request extends RateLimit {
  now: number;
  from: number;
  at: number;
  wanted: number;
  unused: { at: number; count: number };
}

/**
 * One worker's permits to start jobs under a rate limit. A permit is good for a short span, around the time at which its
 * job should be ready. It is granted if there is room at the start of that span, and is logged at the end. So the limit
 * holds for the real starts.
 */
export class Permits {
  /** When to ask again if the last request fell short, by the database's clock. */
  nextAt = 0;
  /** Those in hand, even if they have run out. */
  held = 0;
  #loggedAt = 0;
  /** By `time.now()`. */
  #span = { from: 0, until: 0 };
  /** What the last two writes of the log took. The lesser counts, so that one stall does not. */
  #roundTrips: number[] = [];
  #turn: Promise<void> = Promise.resolve();
  #expiry: Timer | undefined;
  #limit: RateLimit | undefined;

  constructor(
    private readonly context: QueueContext,
    private readonly queue: string,
  ) {}

  /** Those that have not run out, under this limit. */
  left({ max, perMs }: RateLimit): number {
    const isSame = max === this.#limit?.max && perMs === this.#limit.perMs;
    return isSame && this.context.time.now() < this.#span.until ? this.held : 0;
  }

  /** How long until they may be used. */
  get waitMs(): number {
    return this.#span.from - this.context.time.now();
  }

  /** Tries to have `wanted` in hand, for jobs that are so many round trips from their start, this one included. */
  reserve(limit: RateLimit, wanted: number, roundTrips: number): Promise<void> {
    return this.#inTurn(() => (this.left(limit) >= wanted ? undefined : this.#exchange(limit, wanted, roundTrips)));
  }

  /** Lets others have what was not used. It never rejects. */
  giveBack(): Promise<void> {
    this.context.time.clearTimeout(this.#expiry);
    const step = (): Promise<void> | undefined =>
      this.held > 0 ? this.#exchange(this.#limit!, 0, 1).then(() => this.context.wakeWorkers(this.queue)) : undefined;
    return this.#inTurn(step).catch(ignore);
  }

  #inTurn(step: () => Promise<void> | undefined): Promise<void> {
    const result = this.#turn.then(step);
    this.#turn = result.catch(ignore);
    return result;
  }

  /** Gives back what is in hand and takes new permits, in one write. */
  async #exchange(limit: RateLimit, wanted: number, roundTrips: number): Promise<void> {
    const { store, time } = this.context;
    const { perMs } = (this.#limit = limit);
    let unused = { at: this.#loggedAt, count: this.held };
    this.held = 0;
    this.context.time.clearTimeout(this.#expiry);
    const tripMs = this.#roundTrips.length === 0 ? 0 : Math.min(...this.#roundTrips);
    const fromMs = (roundTrips - 0.25) * tripMs;
    const untilMs = (roundTrips + 1) * tripMs + Math.max(10, Math.min(1000, perMs / 40));
    const grain = Math.ceil(perMs / GRAINS);

    let sent = { at: 0, from: 0, loggedAt: 0 };
    const update = (): Document[] => {
      const now = store.clock.now();
      sent = { at: time.now(), from: now + fromMs, loggedAt: Math.ceil(store.clock.after(untilMs) / grain) * grain };
      const request = { ...limit, now, from: sent.from, at: sent.loggedAt, wanted, unused };
      // Giving back twice would give away another's.
      unused = { at: 0, count: 0 };
      return exchanging(request);
    };
    const log = await store.table
      .meta<RateLog>()
      .findAndUpdate({ _id: rateLogId(this.queue) }, update, { upsert: wanted > 0 });
    this.#roundTrips = [...this.#roundTrips.slice(-1), time.now() - sent.at];
    if (!log) return;
    const times = log.starts.map(([at]) => at).filter((at) => at + perMs >= sent.from);
    // The worker queries the jobs and reads the settings before it asks.
    this.nextAt = Math.floor(Math.min(...times) + perMs + 1 - fromMs - 2 * tripMs);
    this.held = log.granted;
    this.#loggedAt = sent.loggedAt;
    this.#span = { from: sent.at + fromMs, until: sent.at + untilMs };
    if (this.held > 0) this.#expiry = time.setTimeout(() => void this.giveBack(), Math.ceil(untilMs)).unref();
  }
}

/** The update of the log. It drops what is old or damaged. */
function exchanging({ max, perMs, now, from, at, wanted, unused }: Request): Document[] {
  const [time, count] = [0, 1].map((index) => ({ $arrayElemAt: ['$$this', index] }));
  const startsWhere = (cond: Document): Document => ({ $filter: { input: '$starts', cond } });
  const countWhere = (cond: Document): Document => ({ $sum: { $map: { input: startsWhere(cond), in: count } } });
  const add = (entryAt: number, amount: unknown): Document[] => {
    const entry = [entryAt, { $add: [countWhere({ $eq: [time, entryAt] }), amount] }];
    const starts = { $concatArrays: [startsWhere({ $ne: [time, entryAt] }), [entry]] };
    return [{ $set: { starts } }, { $set: { starts: startsWhere({ $gt: [count, 0] }) } }];
  };
  const isRecent = { $and: [{ $isNumber: time }, { $isNumber: count }, { $gte: [time, now - perMs] }] };
  const room = { $subtract: [max, countWhere({ $gte: [time, from - perMs] })] };
  return [
    { $set: { v: 1, starts: { $cond: [{ $isArray: ['$starts'] }, '$starts', []] } } },
    { $set: { starts: startsWhere({ $cond: [{ $isArray: ['$$this'] }, isRecent, false] }) } },
    ...(unused.count > 0 ? add(unused.at, -unused.count) : []),
    { $set: { granted: { $max: [0, { $min: [wanted, room] }] } } },
    ...add(at, '$granted'),
    { $set: { token: { $cond: [{ $gt: [{ $add: ['$granted', unused.count] }, 0] }, randomUUID(), '$token'] } } },
  ];
}
