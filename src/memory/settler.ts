import type { Document } from 'mongodb';
import { ignore, settleWithin } from '../base/async';
import { describe } from '../base/checks';
import { delay, nextTurn } from '../base/timers';
import type { Bus } from '../bus/bus';
import type { ChannelDocument, Part } from '../channel/format';
import { idText } from '../database/id-text';
import { JOBS } from '../queues/indexes';
import { SCHEDULES } from '../scheduler/schedule-document';
import type { Storage } from './storage/storage';
import type { Activities } from './time/activities';
import type { ManualTimers } from './time/manual-timers';
import { Watchdog } from './time/watchdog';

/** The library defers some steps by one event-loop turn without tracking them, but never by two in a row. */
const QUIET_TURNS = 2;
/** How often `patienceMs` is checked while only handlers are running. */
const POLL_MS = 5;
/** On a real clock, the timer for what is due may be about to fire. */
const TIMER_LAG_MS = 6;

/** Waits until an instance is idle, and moves its clock from one timer to the next. Calls run one at a time. */
export class Settler {
  #lastCall: Promise<void> = Promise.resolve();
  #watchdog: Watchdog | undefined;
  /** The record id of the last job that was stored before the clock's current time. */
  #backlogEnd = 0;
  readonly #jobs: string;

  constructor(
    private readonly bus: Bus,
    private readonly storage: Storage,
    private readonly activities: Activities,
    private readonly patienceMs: number,
  ) {
    const { name } = bus.channel.settings;
    this.#jobs = `${name}_${JOBS.suffix}`;
    const contents = new Map([
      [name, 'messages'],
      [this.#jobs, 'jobs'],
      [`${name}_${SCHEDULES.suffix}`, 'schedules'],
    ]);
    storage.onAdded = (collection, doc) => {
      if (contents.has(collection)) this.#watchdog?.added(`${contents.get(collection)} of the topic ${topicOf(doc)}`);
    };
    activities.onBegun = (handler) => {
      const row = handler.kind === 'job' ? storage.stores.get(this.#jobs)?.get(handler.job._id) : undefined;
      this.#watchdog?.begun(handler, row !== undefined && row.recordId <= this.#backlogEnd);
    };
  }

  settle(): Promise<void> {
    return this.#enqueue('settle', async (watchdog) => {
      await this.#untilQuiet(watchdog, false);
      if (this.storage.time.isManual) return;
      await delay(TIMER_LAG_MS);
      await this.#untilQuiet(watchdog, false);
    });
  }

  /** `targetOf` is called when earlier calls have finished. */
  advance(timers: ManualTimers, targetOf: (now: number) => number): Promise<void> {
    return this.#enqueue('advance', async (watchdog) => {
      const start = timers.now;
      const target = targetOf(start);
      await this.#untilQuiet(watchdog, true);
      for (let next = timers.nextAt; next <= target; next = timers.nextAt) {
        timers.moveTo(next);
        await this.#untilQuiet(watchdog, true);
        watchdog.checkSpeed((next - start) / (target - start));
      }
      timers.moveTo(target);
    });
  }

  #enqueue(caller: string, work: (watchdog: Watchdog) => Promise<void>): Promise<void> {
    const result = this.#lastCall.then(async () => {
      try {
        await work((this.#watchdog = new Watchdog(caller, this.patienceMs)));
      } finally {
        this.#watchdog = undefined;
      }
    });
    this.#lastCall = result.catch(ignore);
    return result;
  }

  async #untilQuiet(watchdog: Watchdog, mayMove: boolean): Promise<void> {
    const { activities, storage } = this;
    this.#backlogEnd = storage.stores.get(this.#jobs)?.lastRecordId ?? 0;
    for (let quietTurns = 0; quietTurns < QUIET_TURNS;) {
      const before = this.#steps;
      await nextTurn();
      this.bus.checkOpen();
      const awaited = activities.wait(watchdog.lap(), mayMove);
      if (typeof awaited === 'object') throw watchdog.hung(awaited);
      watchdog.checkInstant(awaited);
      const isIdle = storage.turns.pending === 0 && this.#steps === before && this.#isAllDelivered;
      quietTurns = isIdle && !awaited ? quietTurns + 1 : 0;
      if (isIdle && awaited) await settleWithin(new Promise<void>((end) => (activities.onEnded = end)), POLL_MS);
    }
  }

  /** A counter that increases whenever the instance does anything. */
  get #steps(): number {
    const { delivered, dropped } = this.bus.stats();
    return this.storage.turns.begun + this.activities.changes + delivered + dropped;
  }

  get #isAllDelivered(): boolean {
    const { positions, channel } = this.bus;
    const { backlog, subscribers } = this.bus.stats();
    if (backlog > 0) return false;
    const store = this.storage.stores.get(channel.settings.name);
    const newest = store?.at(store.lastRecordId);
    if (subscribers === 0 || !newest) return true;
    return positions.delivered?.includes(idText(newest.doc._id)) ?? false;
  }
}

/** The topic of a job, of a schedule, or of the first message in a channel document. */
function topicOf(doc: Document): string {
  const { event, packed } = doc as ChannelDocument;
  return describe(doc.topic ?? event ?? (packed as Part[] | undefined)?.[0]?.event);
}
