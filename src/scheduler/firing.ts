import { randomUUID } from 'node:crypto';
import { ignore, settleWithin } from '../base/async';
import { performance } from '../base/timers';
import { isRecurring } from '../calendar/timing';
import type { Claim } from '../leases/claim';
import { ClaimLoop } from '../leases/claim-loop';
import { Leases } from '../leases/leases';
import type { LeaseTimes } from '../leases/options';
import { onTrial, trialMs } from '../leases/trials';
import { FRESH_CLAIM_MS } from './cancelling';
import { ClaimedSchedule } from './claimed-schedule';
import { faultIn, isLargeCatchUp } from './delivery';
import { findDueRuns } from './due-runs';
import { Publisher, type PublisherOptions } from './publisher';
import {
  DUE_INDEX,
  DUE_TOPIC,
  isAllPaused,
  type ScheduleDocument,
  SCHEDULES,
  type SchedulesMeta,
} from './schedule-document';
import { SlowLane } from './slow-lane';
import { FRESH_PAUSE_MS } from './store';

/** The weight of the schedules that are held at once: one batch is published while the next is claimed. */
const MAX_LOAD = 3000;
/** On a slow server, more than so many batches could not be renewed in time. */
const MAX_BATCHES = 3;
/** Occurrences of one batch that are published at once. */
const MAX_UNWRITTEN = 5000;
/** A schedule that was on trial in so many crashes in a row is marked as failed. */
const MAX_TRIALS = 3;
const CLOSE_DEADLINE_MS = 3000;
const HAND_BACK_DEADLINE_MS = 1000;

export interface FiringOptions extends PublisherOptions, LeaseTimes {
  misfireThresholdMs: number;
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
  readonly #slowLane = new SlowLane();
  readonly #publisher: Publisher;
  readonly #closing = new AbortController();
  #stopped: Promise<void> | undefined;
  /** Aborts when closing has waited long enough. */
  readonly #leaving = new AbortController();

  constructor(private readonly options: FiringOptions) {
    this.#leases = new Leases(options.table, options.leaseMs);
    this.#publisher = new Publisher(this.#leases, options, () => this.#loop?.capacityFreed());
  }

  start(): void {
    if (this.#closing.signal.aborted) return;
    const { signals, pollIntervalMs, reporter } = this.options;
    this.#loop ??= new ClaimLoop(this.#leases, signals, {
      ...{ filter: { status: 'active' }, index: DUE_INDEX, topic: DUE_TOPIC, pollIntervalMs, onError: reporter.error },
      weighted: true,
      capacity: () => this.#maxLoad - Math.max(0, this.#leases.load - this.#slowLane.load),
      isUnrestricted: () => !this.#paused,
      mayClaim: async () => !this.#paused || (await this.#readPause()) !== 'paused',
      // Read after the claim, so that nothing starts once `pauseAll` has resolved.
      context: async () => ({ askedAt: performance.now(), pause: await this.#pauseIfUnknown() }),
      run: async (claims, reading) => void this.#track(this.#fire(claims, await this.#recheck(claims, reading), true)),
    });
  }

  /** Publishes now: an extra occurrence of a recurring schedule, or a one-off's only one. */
  async trigger(doc: ScheduleDocument): Promise<boolean> {
    const { table, delivery } = this.options;
    const now = new Date(table.database.clock.now());
    const { _id, series } = doc;
    if (!isRecurring(doc.timing)) {
      const untouched = { series, topic: doc.topic, attempts: 0 };
      const stamp = await this.#leases.stamp([_id], untouched, { next: now, runAt: now, status: 'active' });
      const claims = await this.#leases.collect(stamp);
      await this.#track(this.#fire(claims, {}, false));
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

  /** Claims no more, and gives what is claimed some time to finish. `trigger` still works. */
  stop(): Promise<void> {
    this.#closing.abort();
    this.#publisher.quiet = true;
    return (this.#stopped ??= settleWithin(this.#idle(), CLOSE_DEADLINE_MS));
  }

  /** What has not finished in time, such as a large source, is handed back. */
  async close(): Promise<void> {
    await this.stop();
    this.#leaving.abort();
    await settleWithin(this.#idle(), HAND_BACK_DEADLINE_MS);
  }

  async #idle(): Promise<void> {
    await this.#loop?.stop();
    await Promise.all(this.#tasks);
  }

  get #maxLoad(): number {
    return Math.min(MAX_LOAD, MAX_BATCHES * this.#leases.batchLimit.count);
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

  /** With `mayPutOff`, slow schedules that there is no room for are left for later. */
  async #fire(claims: Claimed[], pause: Pause, mayPutOff: boolean): Promise<void> {
    const { table, reporter, misfireThresholdMs } = this.options;
    const publisher = this.#publisher;
    if (pause === 'paused') return publisher.handBack(claims);
    const now = table.database.clock.now();
    const alone: Promise<void>[] = [];
    const putOff: Claimed[] = [];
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
        const dueRuns = findDueRuns(doc, now, misfireThresholdMs, pause);
        const schedule = new ClaimedSchedule(claim, dueRuns, this.#leases, this.#leaving.signal);
        if (!doc.source && !isSuspected(doc) && !isLargeCatchUp(doc, dueRuns.runs.length)) {
          together.push(schedule);
          unwritten += dueRuns.runs.length;
        } else if (mayPutOff && this.#slowLane.isFull) {
          putOff.push(claim);
        } else {
          const publish = (): Promise<void> =>
            isSuspected(doc) ? this.#try(schedule, now) : publisher.publish([schedule], now);
          alone.push(this.#slowLane.run(doc.weight ?? 1, publish));
        }
      } catch (error) {
        alone.push(publisher.fail(claim, error));
      }
      if (unwritten < MAX_UNWRITTEN) continue;
      await publisher.publish(together, now);
      [together, unwritten] = [[], 0];
      // Some of the rest may have been cancelled meanwhile.
      await this.#leases.confirm(claims.slice(index + 1)).catch(ignore);
    }
    await Promise.all([...alone, publisher.publish(together, now), publisher.handBack(putOff, this.#slowLane.delayMs)]);
  }

  /** Fires a schedule that may be what has killed its processes, apart from all such work. */
  async #try(schedule: ClaimedSchedule, now: number): Promise<void> {
    const { claim } = schedule;
    const trials = claim.doc.trial?.count ?? 0;
    if (trials >= MAX_TRIALS) {
      return this.#publisher.fail(
        claim,
        new Error(`its process died or stalled in each of the last ${trials} tries to fire it`),
      );
    }
    const fire = async (): Promise<void> => {
      const $set = { trial: { attempt: claim.doc.attempts, count: trials + 1 } };
      // The wait for the trial may have been long, so this also looks for a cancel or a pause.
      const recorded = this.#leases.amend(claim, { $set }, { status: 'active' }).catch(() => false);
      const [isRecorded, pause] = await Promise.all([recorded, this.#pauseIfUnknown()]);
      schedule.withheld = !isRecorded || pause === 'paused';
      await this.#publisher.publish([schedule], now);
    };
    let firing: Promise<void> | undefined;
    await onTrial(trialMs(trials), this.#closing.signal, () => (firing = fire()));
    await (firing ?? this.#publisher.handBack([claim]));
  }
}

/** After one crash a batch is simply fired again, since trials take thousands of schedules one at a time. */
function isSuspected({ claims = 1, trial }: ScheduleDocument): boolean {
  return claims > 2 || trial !== undefined;
}
