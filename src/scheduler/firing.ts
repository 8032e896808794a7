import { randomUUID } from 'node:crypto';
import { ignore, settleWithin } from '../base/async';
import { backoffMs } from '../base/backoff';
import { describe } from '../base/checks';
import { isOurError, MongodbEventsError, toError } from '../base/errors';
import type { Reporter } from '../base/reporter';
import { ClaimLoop, type LeaseOptions } from '../leases/claim-loop';
import { type Claim, Leases, type Outcome } from '../leases/leases';
import type { Signals } from '../leases/signals';
import { type Delivery, type Occurrence, ScheduleFault } from './delivery';
import { type Plan, plan } from './plan';
import {
  DUE_INDEX,
  DUE_TOPIC,
  type ScheduleDocument,
  SCHEDULES,
  type SchedulesMeta,
  type ScheduleTable,
} from './schedule-document';
import { isRecurring, jittered } from './timing';

/** Schedules held at once: one batch is published while the next is claimed. */
const MAX_CLAIMS = 3000;
/** Occurrences of one batch that are published at once. */
const MAX_UNWRITTEN = 5000;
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

/** What the schedules of one claim have in common. */
interface Batch {
  now: number;
  /** Schedules that move on in the same way share one statement. */
  outcomes: Map<string, Outcome>;
  reported: Set<unknown>;
}

/**
 * Claims due schedules, publishes their occurrences under keys, and moves them on. The keys give exactly once; the
 * lease saves duplicate work and makes `cancel` truthful.
 */
export class Firing {
  readonly #leases: Leases<ScheduleDocument>;
  readonly #tasks = new Set<Promise<void>>();
  #loop: ClaimLoop<ScheduleDocument> | undefined;
  /** Whether `pauseAll` was in force at the last look. */
  #paused = true;
  #state: 'open' | 'closing' | 'leaving' = 'open';

  constructor(private readonly options: FiringOptions) {
    this.#leases = new Leases(options.table, options.leaseMs);
  }

  start(): void {
    if (this.#state !== 'open') return;
    const { signals, pollIntervalMs, reporter } = this.options;
    this.#loop ??= new ClaimLoop(this.#leases, signals, {
      ...{ filter: { status: 'active' }, index: DUE_INDEX, topic: DUE_TOPIC, pollIntervalMs, onError: reporter.error },
      capacity: () => MAX_CLAIMS - this.#leases.size,
      mayClaim: async () => !this.#paused || (await this.#readPause()) !== 'paused',
      run: (claims) => void this.#track(this.#fireAll(claims)),
    });
  }

  /** Publishes now: an extra occurrence of a recurring schedule, or a one-off's only one. */
  async trigger(doc: ScheduleDocument): Promise<boolean> {
    const { table, delivery } = this.options;
    const now = new Date(table.database.clock.now());
    const { _id, series } = doc;
    if (!isRecurring(doc.timing)) {
      const [claim] = await this.#leases.claim(
        [_id],
        { series, topic: doc.topic, attempts: 0 },
        { next: now, runAt: now, status: 'active' },
      );
      if (claim) await this.#track(this.#fire(claim, plan(claim.doc, now.getTime(), 0), this.#batch()));
      return claim !== undefined;
    }
    await delivery
      .deliver({ doc, run: now.getTime(), key: randomUUID(), wanted: () => true })
      .catch((error: unknown) => {
        throw error instanceof ScheduleFault ? error.cause : error;
      });
    await table.once((schedules) =>
      schedules.updateOne({ _id, series }, { $inc: { runCount: 1 }, $max: { lastRunAt: now } }),
    );
    this.options.reporter.emit('fired', { key: _id, topic: doc.topic, scheduledFor: now });
    return true;
  }

  /** Finishes what is claimed. What takes too long, such as a large source, is handed back. */
  async close(): Promise<void> {
    this.#state = 'closing';
    const finished = (async (): Promise<void> => {
      await this.#loop?.stop();
      await Promise.all(this.#tasks);
    })();
    await settleWithin(finished, CLOSE_DEADLINE_MS);
    this.#state = 'leaving';
    await settleWithin(finished, HAND_BACK_DEADLINE_MS);
  }

  #track(task: Promise<void>): Promise<void> {
    this.#tasks.add(task);
    return task.finally(() => this.#tasks.delete(task));
  }

  #batch(): Batch {
    return { now: this.options.table.database.clock.now(), outcomes: new Map(), reported: new Set() };
  }

  async #readPause(): Promise<Partial<SchedulesMeta> | 'paused'> {
    const pause = await this.options.table.retry((_, meta) => meta.findOne({ _id: SCHEDULES.suffix }));
    this.#paused = pause?.pausedAt !== undefined && pause.resumedAt === undefined;
    return this.#paused ? 'paused' : (pause ?? {});
  }

  async #fireAll(claims: Claimed[]): Promise<void> {
    // Read after the claim, so that nothing starts once `pauseAll` has resolved.
    const pause = await this.#readPause().catch(() => 'paused' as const);
    const batch = this.#batch();
    const fired: Promise<void>[] = [];
    let unwritten = 0;
    for (const [index, claim] of claims.entries()) {
      const { doc } = claim;
      if (pause === 'paused') {
        fired.push(this.#settle(claim, { $set: { due: doc.runAt }, $inc: { attempts: -1 } }, batch));
        continue;
      }
      if (doc.v !== SCHEDULES.version) {
        // A process of the release that wrote it will take it when our lease has run out.
        this.options.reporter.call(() => this.options.table.checkVersion(doc));
        this.#leases.abandon(claim);
        continue;
      }
      try {
        const planned = plan(doc, batch.now, this.options.misfireThresholdMs, pause);
        const firing = this.#fire(claim, planned, batch);
        fired.push(firing);
        if (doc.source || (unwritten += planned.runs.length) < MAX_UNWRITTEN) continue;
        await firing;
        unwritten = 0;
        // Some of the rest may have been cancelled meanwhile.
        await this.#leases.confirm(claims.slice(index + 1)).catch(ignore);
      } catch (error) {
        fired.push(this.#fail(claim, error, batch));
      }
    }
    await Promise.all(fired);
  }

  async #fire(claim: Claimed, planned: Plan, batch: Batch): Promise<void> {
    const { doc } = claim;
    let withheld = false;
    // A process that wakes from a stall must not publish: the key may have left the channel by now.
    const wanted = (): boolean => !(withheld ||= !claim.valid || this.#state === 'leaving');
    const checkpoint: Occurrence['checkpoint'] = async (progress) => {
      if (progress) withheld ||= !(await this.#leases.amend(claim, { $set: { progress } }));
      else await this.#leases.confirm([claim]);
    };
    const deliver = (run: number): Promise<unknown> =>
      this.options.delivery.deliver({ doc, run, key: `${doc.series}.${run.toString(36)}`, wanted, checkpoint });
    try {
      if (doc.source || planned.runs.length === 1) for (const run of planned.runs) await deliver(run);
      else await Promise.all(planned.runs.map(deliver));
    } catch (error) {
      if (error instanceof ScheduleFault) return this.#fail(claim, error.cause, batch);
      this.#report(error, batch);
      return this.#settle(
        claim,
        { $set: { due: new Date(Math.ceil(this.#batch().now + backoffMs(doc.attempts, 200, 30_000))) } },
        batch,
      );
    }
    if (withheld) return this.#settle(claim, { $set: { due: doc.runAt } }, batch);

    await this.#settle(claim, advance(doc, planned, batch), batch);
    const { _id: key, topic, misfire } = doc;
    const { reporter } = this.options;
    if (planned.firstMissed !== undefined)
      reporter.emit('misfired', { key, topic, misfire, scheduledFor: new Date(planned.firstMissed) });
    for (const run of planned.runs) reporter.emit('fired', { key, topic, scheduledFor: new Date(run) });
  }

  async #fail(claim: Claimed, cause: unknown, batch: Batch): Promise<void> {
    const { message } = toError(cause);
    const { hash, runAt: due } = claim.doc;
    const $set = { status: 'failed', error: message.slice(0, 4000), due, attempts: 0 };
    // A definition that was corrected meanwhile is not to blame, and is tried at once.
    const failed = await this.#leases.amend(claim, { $set, $unset: { lease: true } }, { hash }).catch(() => false);
    await this.#settle(claim, { $set: { due } }, batch);
    if (!failed) return;
    const text = `The schedule ${describe(claim.doc._id)} has failed, and waits for a new definition or resume(): ${message}`;
    this.options.reporter.error(
      new MongodbEventsError(isOurError(cause) ? cause.code : 'INVALID_ARGUMENT', text, { cause }),
    );
  }

  async #settle(claim: Claimed, outcome: Outcome, batch: Batch): Promise<void> {
    try {
      await this.#leases.settle(claim, outcome);
      const due = outcome === 'delete' ? undefined : (outcome.$set?.due as Date | undefined);
      // The others saw only our lease. They must learn the new time, in case this process is gone by then.
      if (due) this.options.signals.sendDue(DUE_TOPIC, due.getTime());
    } catch (error) {
      this.#report(error, batch);
    }
    this.#loop?.capacityFreed();
  }

  #report(error: unknown, { reported }: Batch): void {
    if (this.#state === 'open' && !reported.has(error)) this.options.reporter.error(error);
    reported.add(error);
  }
}

/** Writes only the fields that firing owns, so a pause or a new payload meanwhile stays. */
function advance(doc: ScheduleDocument, { runs, next }: Plan, { now, outcomes }: Batch): Outcome {
  if (next === Infinity) return 'delete';
  const start = jittered(doc.timing, doc._id, next);
  const limited = doc.remaining !== undefined;
  const likeness = `${next} ${start} ${runs.length} ${limited}`;
  let outcome = outcomes.get(likeness);
  if (!outcome) {
    const runAt = new Date(start);
    outcome = {
      $set: {
        next: new Date(next),
        runAt,
        due: runAt,
        attempts: 0,
        ...(runs.length > 0 && { lastRunAt: new Date(now) }),
      },
      $inc: { runCount: runs.length, ...(limited && { remaining: -runs.length }) },
      $unset: { progress: true },
    };
    outcomes.set(likeness, outcome);
  }
  return outcome;
}
