import { randomUUID } from 'node:crypto';
import { ignore, settleWithin } from '../base/async';
import { backoffMs } from '../base/backoff';
import { describe } from '../base/checks';
import { isOurError, MongodbEventsError, toError } from '../base/errors';
import type { Reporter } from '../base/reporter';
import { isRecurring } from '../calendar/timing';
import { ClaimLoop } from '../leases/claim-loop';
import { type Claim, Leases, type Outcome, type Settlement } from '../leases/leases';
import type { LeaseOptions } from '../leases/options';
import type { Signals } from '../leases/wake-signals';
import { ClaimedSchedule } from './claimed-schedule';
import { type Delivery, faultIn } from './delivery';
import { findDueRuns } from './due-runs';
import {
  DUE_INDEX,
  DUE_TOPIC,
  isAllPaused,
  type ScheduleDocument,
  SCHEDULES,
  type SchedulesMeta,
  type ScheduleTable,
} from './schedule-document';

/** The weight of the schedules that are held at once: one batch is published while the next is claimed. */
const MAX_LOAD = 3000;
/** Occurrences of one batch that are published at once. */
const MAX_UNWRITTEN = 5000;
/** An older look at `pauseAll` is repeated before a batch starts. */
const FRESH_PAUSE_MS = 10;
/** An older claim is confirmed before it starts, because `cancel` waits only a little longer for it. */
const FRESH_CLAIM_MS = 500;
const CLOSE_DEADLINE_MS = 3000;
const HAND_BACK_DEADLINE_MS = 1000;

export interface FiringOptions extends Required<LeaseOptions> {
  misfireThresholdMs: number;
  table: ScheduleTable;
  signals: Signals;
  delivery: Delivery;
  reporter: Reporter;
}

type Claimed = Claim<ScheduleDocument>;
type Pause = Partial<SchedulesMeta> | 'paused';

interface PauseReading {
  pause: Pause;
  /** By `performance.now()`. */
  askedAt: number;
}

/**
 * Claims due schedules, publishes their occurrences under keys, and moves them on. The keys give exactly once; the
 * lease saves duplicate work and makes `cancel` truthful.
 */
export class Firing {
  readonly #leases: Leases<ScheduleDocument>;
  readonly #tasks = new Set<Promise<void>>();
  #loop: ClaimLoop<ScheduleDocument, PauseReading> | undefined;
  /** Whether `pauseAll` was in force at the last look. */
  #paused = true;
  #closing = false;
  /** Aborts when closing has waited long enough. */
  readonly #leaving = new AbortController();

  constructor(private readonly options: FiringOptions) {
    this.#leases = new Leases(options.table, options.leaseMs);
  }

  start(): void {
    if (this.#closing) return;
    const { signals, pollIntervalMs, reporter } = this.options;
    this.#loop ??= new ClaimLoop(this.#leases, signals, {
      ...{ filter: { status: 'active' }, index: DUE_INDEX, topic: DUE_TOPIC, pollIntervalMs, onError: reporter.error },
      weighted: true,
      capacity: () => MAX_LOAD - this.#leases.load,
      mayClaim: async () => !this.#paused || (await this.#readPause()) !== 'paused',
      // Read after the claim, so that nothing starts once `pauseAll` has resolved.
      context: async () => ({ askedAt: performance.now(), pause: await this.#pauseIfUnknown() }),
      run: async (claims, reading) => void this.#track(this.#fire(claims, await this.#recheck(claims, reading))),
    });
  }

  /** Publishes now: an extra occurrence of a recurring schedule, or a one-off's only one. */
  async trigger(doc: ScheduleDocument): Promise<boolean> {
    const { table, delivery } = this.options;
    const now = new Date(table.database.clock.now());
    const { _id, series } = doc;
    if (!isRecurring(doc.timing)) {
      const unclaimed = { series, topic: doc.topic, attempts: 0 };
      const stamp = await this.#leases.stamp([_id], unclaimed, { next: now, runAt: now, status: 'active' });
      const claims = await this.#leases.collect(stamp);
      await this.#track(this.#fire(claims, {}));
      return claims.length > 0;
    }
    await delivery.deliver({ doc, run: now.getTime(), key: randomUUID() }).catch((error: unknown) => {
      throw faultIn(error) ?? error;
    });
    await table.once((schedules) =>
      schedules.updateOne({ _id, series }, { $inc: { runCount: 1 }, $max: { lastRunAt: now } }),
    );
    this.options.reporter.emit('fired', { key: _id, topic: doc.topic, scheduledFor: now });
    return true;
  }

  /** Finishes what is claimed. What takes too long, such as a large source, is handed back. */
  async close(): Promise<void> {
    this.#closing = true;
    const finished = (async (): Promise<void> => {
      await this.#loop?.stop();
      await Promise.all(this.#tasks);
    })();
    await settleWithin(finished, CLOSE_DEADLINE_MS);
    this.#leaving.abort();
    await settleWithin(finished, HAND_BACK_DEADLINE_MS);
  }

  #track(task: Promise<void>): Promise<void> {
    this.#tasks.add(task);
    return task.finally(() => this.#tasks.delete(task));
  }

  async #readPause(): Promise<Pause> {
    const pause = await this.options.table.retry((_, meta) => meta.findOne({ _id: SCHEDULES.suffix }));
    this.#paused = isAllPaused(pause);
    return this.#paused ? 'paused' : (pause ?? {});
  }

  /** A failure hands the batch back. It comes again in `mayClaim`, where the loop reports it and backs off. */
  #pauseIfUnknown(): Promise<Pause> {
    return this.#readPause().catch(() => {
      this.#paused = true;
      return 'paused';
    });
  }

  /** A batch that was held up on its way here may have been paused or cancelled meanwhile. */
  async #recheck(claims: Claimed[], { pause, askedAt }: PauseReading): Promise<Pause> {
    if (performance.now() - askedAt > FRESH_PAUSE_MS) pause = await this.#pauseIfUnknown();
    const confirmedAt = claims[0]!.validUntil - this.#leases.leaseMs;
    if (performance.now() - confirmedAt <= FRESH_CLAIM_MS) return pause;
    return (await Promise.all([this.#pauseIfUnknown(), this.#leases.confirm(claims).catch(ignore)]))[0];
  }

  async #fire(claims: Claimed[], pause: Pause): Promise<void> {
    if (pause === 'paused') {
      return this.#settle(
        claims.map((claim) => ({ claim, outcome: { $set: { due: claim.doc.runAt }, $inc: { attempts: -1 } } })),
      );
    }
    const { table, reporter, misfireThresholdMs } = this.options;
    const now = table.database.clock.now();
    const alone: Promise<void>[] = [];
    let together: ClaimedSchedule[] = [];
    let unwritten = 0;
    for (const [index, claim] of claims.entries()) {
      const { doc } = claim;
      if (doc.v !== SCHEDULES.version) {
        // A process of the release that wrote it will take it when our lease has run out.
        reporter.call(() => table.checkVersion(doc));
        this.#leases.release(claim);
        continue;
      }
      try {
        const schedule = new ClaimedSchedule(
          claim,
          findDueRuns(doc, now, misfireThresholdMs, pause),
          this.#leases,
          this.#leaving.signal,
        );
        // A source takes its time, and must not hold the others back.
        if (doc.source) {
          alone.push(this.#publish([schedule], now));
        } else {
          together.push(schedule);
          unwritten += schedule.dueRuns.runs.length;
        }
      } catch (error) {
        alone.push(this.#fail(claim, error));
      }
      if (unwritten < MAX_UNWRITTEN) continue;
      await this.#publish(together, now);
      [together, unwritten] = [[], 0];
      // Some of the rest may have been cancelled meanwhile.
      await this.#leases.confirm(claims.slice(index + 1)).catch(ignore);
    }
    await Promise.all([...alone, this.#publish(together, now)]);
  }

  async #publish(schedules: ClaimedSchedule[], now: number): Promise<void> {
    const { table, delivery, reporter } = this.options;
    const writes = schedules.map((schedule) => schedule.publish(delivery));
    const errors = new Map<Promise<unknown>, unknown>();
    await Promise.all([...new Set(writes)].map((write) => write.catch((error: unknown) => errors.set(write, error))));
    for (const error of new Set(errors.values())) if (!faultIn(error)) this.#report(error);

    const shared = new Map<string, Outcome>();
    const settlements: Settlement<ScheduleDocument>[] = [];
    const failures: Promise<void>[] = [];
    const fired = schedules.filter((schedule, index) => {
      const { claim } = schedule;
      const error = errors.get(writes[index]!);
      if (error === undefined) {
        settlements.push({
          claim,
          outcome: schedule.withheld ? { $set: { due: claim.doc.runAt } } : schedule.advance(now, shared),
        });
      } else if (faultIn(error)) {
        failures.push(this.#fail(claim, faultIn(error)));
      } else {
        const due = new Date(table.database.clock.after(backoffMs(claim.doc.attempts, 200, 30_000)));
        settlements.push({ claim, outcome: { $set: { due } } });
      }
      return error === undefined && !schedule.withheld;
    });
    await Promise.all([this.#settle(settlements), ...failures]);

    for (const { claim, dueRuns } of fired) {
      const { _id: key, topic, misfire = 'once' } = claim.doc;
      if (dueRuns.firstMissed !== undefined)
        reporter.emit('misfired', { key, topic, misfire, scheduledFor: new Date(dueRuns.firstMissed) });
      for (const run of dueRuns.runs) reporter.emit('fired', { key, topic, scheduledFor: new Date(run) });
    }
  }

  async #fail(claim: Claimed, cause: unknown): Promise<void> {
    const { message } = toError(cause);
    const { _id, hash, runAt: due } = claim.doc;
    const $set = { status: 'failed', error: message.slice(0, 4000), due, attempts: 0 };
    // A definition that was corrected meanwhile is not to blame, and is tried at once.
    const failed = await this.#leases.amend(claim, { $set, $unset: { lease: true } }, { hash }).catch(() => false);
    await this.#settle([{ claim, outcome: { $set: { due } } }]);
    if (!failed) return;
    const text = `The schedule ${describe(_id)} has failed, and waits for a new definition or resume(): ${message}`;
    this.options.reporter.error(
      new MongodbEventsError(isOurError(cause) ? cause.code : 'INVALID_ARGUMENT', text, { cause }),
    );
  }

  async #settle(settlements: Settlement<ScheduleDocument>[]): Promise<void> {
    if (settlements.length === 0) return;
    await this.#leases.settle(settlements).catch((error: unknown) => this.#report(error));
    const times = settlements.flatMap(({ outcome }) => (outcome === 'delete' ? [] : Number(outcome.$set?.due)));
    // The others saw only our lease. They must learn the new time, in case this process is gone by then.
    if (times.length > 0) this.options.signals.sendDue(DUE_TOPIC, Math.min(...times));
    this.#loop?.capacityFreed();
  }

  #report(error: unknown): void {
    if (!this.#closing) this.options.reporter.error(error);
  }
}
