import { randomUUID } from 'node:crypto';
import type { Document } from 'mongodb';
import { ignore } from '../../base/async';
import type { Offer, Selection } from '../../leases/candidates';
import type { Table } from '../../leases/table';
import type { Signals } from '../../leases/wake-signals';
import { dueTopic, type JobDocument } from '../job-document';
import { KnownSettings, termsOf } from './known-settings';
import { mostUrgent } from './priority';
import { Permits } from './rate';
import { FRESH_MS, type SettingsStore } from './settings';
import { readShares } from './shares';

/** For the step from `prepare` to `pass`. */
const MARGIN_MS = 5;
/** Either read may take so long that the other's answer is stale. */
const MAX_PREPARATIONS = 3;

export interface GateServices {
  jobs: Table<JobDocument>;
  signals: Signals;
  settings: SettingsStore;
}

/** The settings under which a batch was claimed, or `null` if it may not start. */
export type Ticket = string | null;

/** Applies a queue's pause, priorities and limits to one worker. A queue with none pays one read in every 125 ms of work. */
export class Gate {
  readonly settings: KnownSettings;
  /** Finds the jobs that this worker may take. */
  readonly filter: Document;
  readonly #permits: Permits;
  #recorded: Promise<unknown> | undefined;

  /** `addresses` are the values of `to` that this worker answers to. */
  constructor(
    private readonly queue: string,
    private readonly addresses: string[],
    private readonly services: GateServices,
  ) {
    this.settings = new KnownSettings(services.settings, queue);
    this.filter = { queue, to: addresses.length === 1 ? addresses[0] : { $in: addresses } };
    this.#permits = new Permits(services.jobs, queue, () => this.#wakeWorkers());
  }

  get isUnrestricted(): boolean {
    return this.settings.terms === '' && !this.settings.areInDoubt;
  }

  /** For a batch that was claimed without `select`. It has the settings read while the jobs are. */
  async plainTicket(): Promise<Ticket> {
    const reading = this.settings.get(FRESH_MS / 2).catch(ignore);
    if (this.settings.validForMs <= 0) await reading;
    return '';
  }

  /** Which of the due jobs to claim. `unstarted` have been claimed already. */
  async select(offer: Offer, unstarted: number): Promise<Selection<Ticket>> {
    const { jobs } = this.services;
    const { now, limit } = offer;
    let { ids, nextDue } = offer;
    await this.#recorded;
    // The shares are counted after the last claim's token is read, so a claim that is missed changes the token.
    const settings = await (this.settings.value?.concurrency ? this.settings.read() : this.settings.get());
    const { paused, ranked, concurrency, rateLimit } = settings;
    const terms = termsOf(settings);
    if (paused) return { ids: [], nextDue: Infinity, context: () => null };

    if (ranked && (nextDue <= now.getTime() || concurrency || rateLimit)) {
      ids = await mostUrgent(jobs, this.filter, now, limit);
      nextDue = 0;
    }
    if (concurrency) {
      const { live, firstEnd, expired } = await readShares(jobs, this.queue, this.addresses, now);
      const room = Math.max(0, concurrency - live);
      const wanted = [...new Set([...expired, ...ids])];
      if (wanted.length >= room) nextDue = firstEnd;
      ids = wanted.slice(0, Math.min(room, limit));
      if (ids.length < Math.min(room, wanted.length)) nextDue = 0;
    }
    if (rateLimit && ids.length > 0) {
      await this.#permits.reserve(rateLimit, unstarted + ids.length);
      const permitted = Math.max(0, this.#permits.held - unstarted);
      if (permitted < ids.length) [ids, nextDue] = [ids.slice(0, permitted), this.#permits.nextAt];
    }
    const record = (): Promise<Ticket> =>
      this.services.settings.recordClaim(this.queue, settings, randomUUID()).then(
        (isRecorded) => (isRecorded ? terms : null),
        () => null,
      );
    return { ids, nextDue, context: () => (concurrency ? (this.#recorded = record()) : terms) };
  }

  /** Returns a promise if `pass` has to wait for a read. `waiting` jobs are about to start. A failure is left to `select`. */
  prepare(waiting: number): Promise<void> | undefined {
    return this.#isReady(MARGIN_MS) ? undefined : this.#prepare(waiting).catch(ignore);
  }

  honours(ticket: Ticket): boolean {
    return ticket === this.settings.terms;
  }

  /** Whether a job may start at this moment. If so, it must. */
  pass(ticket: Ticket): boolean {
    return this.honours(ticket) && this.#isReady(0) && (!this.settings.value!.rateLimit || this.#permits.use());
  }

  /** Says that a job of this worker no longer runs. */
  shareFreed(): void {
    if (!this.settings.value || this.settings.value.concurrency) this.#wakeWorkers();
  }

  close(): Promise<void> {
    return this.#permits.giveBack();
  }

  #isReady(forMs: number): boolean {
    const { validForMs, value } = this.settings;
    return validForMs > forMs && (!value!.rateLimit || this.#permits.left(value!.rateLimit) > 0);
  }

  async #prepare(waiting: number): Promise<void> {
    for (let round = 0; round < MAX_PREPARATIONS && !this.#isReady(MARGIN_MS); round++) {
      const { rateLimit } = await this.settings.get(MARGIN_MS);
      if (!rateLimit || this.#permits.left(rateLimit) > 0) continue;
      this.#permits.cameLate();
      await this.#permits.reserve(rateLimit, waiting);
      if (this.#permits.held === 0) return;
    }
  }

  #wakeWorkers(): void {
    this.services.signals.sendDue(dueTopic(this.queue), 0);
  }
}
