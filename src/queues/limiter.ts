import { ignore } from '../base/async';
import { unique } from '../base/collections';
import { CachedRead } from '../leases/cached-read';
import { MAX_SPARES, type Offer, type Selection } from '../leases/poller';
import { idsOf } from '../tables/table';
import type { QueueContext } from './context';
import { Permits } from './rate-limit';
import { FRESH_MS, type Settings } from './settings';

/** For the step from `prepare` to `tryStart`. */
const MARGIN_MS = 5;
/** Reading the settings and taking a permit may each take so long that the other's answer is stale. */
const MAX_PREPARATIONS = 3;

/** Stands for the settings under which a job was claimed. It is empty if there were none, and null if the job may not start. */
export type SettingsVersion = string | null;

export interface JobSelection extends Selection {
  settings: Settings;
}

/** Applies a queue's pause, priorities and limits to one worker. A queue with none pays one read in every 125 ms of work. */
export class QueueLimiter {
  readonly settings: CachedRead<Settings>;
  readonly #permits: Permits;
  #recording: Promise<unknown> | undefined;

  /** `addresses` are the values of `to` that this worker answers to. */
  constructor(
    private readonly context: QueueContext,
    private readonly queue: string,
    private readonly addresses: string[],
  ) {
    this.settings = new CachedRead(() => context.settings.read(queue), FRESH_MS);
    this.#permits = new Permits(context, queue);
  }

  get isRestricted(): boolean {
    return versionOf(this.settings.undisputed) !== '';
  }

  /** Otherwise `prepare` has to come before `tryStart`. */
  get isReady(): boolean {
    return this.#isReadyFor(MARGIN_MS);
  }

  /** Under a limit, a job is claimed only when it can start. */
  get allowsPrefetch(): boolean {
    const settings = this.settings.undisputed;
    return settings !== undefined && !settings.paused && !settings.concurrency && !settings.rateLimit;
  }

  /** Which of the due jobs to claim. `unstarted` have been claimed already. */
  async select({ ids, spares = [], nextDue, filter, now, limit }: Offer, unstarted: number): Promise<JobSelection> {
    await this.#recording;
    // The shares are counted after the last claim's token is read, so a claim that is missed changes the token.
    const settings = await (this.settings.value?.concurrency ? this.settings.read() : this.settings.get());
    const { paused, ranked, concurrency, rateLimit } = settings;
    if (paused) return { ids: [], nextDue: Infinity, settings };

    if (ranked && (nextDue <= now.getTime() || concurrency || rateLimit)) {
      ids = idsOf(await this.context.store.mostUrgent(filter, now, limit + MAX_SPARES));
      spares = ids.splice(limit);
      nextDue = 0;
    }
    if (concurrency) {
      const { live, firstEnd, expired } = await this.#readShares(now);
      const room = Math.max(0, concurrency - live);
      const wanted = unique([...expired, ...ids]);
      if (wanted.length >= room) nextDue = firstEnd;
      ids = wanted.slice(0, Math.min(room, limit));
      if (ids.length < Math.min(room, wanted.length)) nextDue = 0;
    }
    if (rateLimit && ids.length > 0) {
      // After the permit, a lone job takes one command. A batch takes a write, its commit and a read.
      await this.#permits.reserve(rateLimit, unstarted + ids.length, ids.length === 1 ? 2 : 4);
      const permitted = Math.max(0, this.#permits.held - unstarted);
      // Beside the claim. On a slow link, the permits would run out during a read after it.
      if (permitted > 0) this.settings.get((FRESH_MS * 3) / 4).catch(ignore);
      spares = [...ids.slice(permitted), ...spares].slice(0, MAX_SPARES);
      if (permitted < ids.length) [ids, nextDue] = [ids.slice(0, permitted), this.#permits.nextAt];
    }
    // Under `concurrency`, whoever has won the job has also taken the share.
    return { ids, spares: concurrency ? [] : spares, nextDue, settings };
  }

  /** Call it right after a claim, while the jobs are read. It never rejects. */
  async afterClaim(selection: JobSelection | undefined): Promise<SettingsVersion> {
    if (selection?.settings.concurrency) {
      const { settings } = selection;
      this.#recording = this.context.settings.recordClaim(this.queue, settings).catch(() => false);
      return (await this.#recording) ? versionOf(settings) : null;
    }
    const reading = this.settings.get(FRESH_MS / 2).catch(ignore);
    if (this.settings.validForMs <= 0) await reading;
    return versionOf(selection?.settings ?? {});
  }

  /** Gets the settings and the permits for `tryStart`, for so many waiting jobs. A failure is left to `select`. */
  async prepare(waiting: number): Promise<void> {
    const permits = this.#permits;
    for (let round = 0; round < MAX_PREPARATIONS && !this.isReady; round++) {
      try {
        const { rateLimit } = await this.settings.get(MARGIN_MS);
        if (!rateLimit) continue;
        if (permits.left(rateLimit) === 0) await permits.reserve(rateLimit, waiting, 1);
      } catch {
        return;
      }
      if (permits.held === 0) return;
      while (permits.waitMs > 0) await this.context.time.pause(Math.ceil(permits.waitMs));
    }
  }

  isCurrent(version: SettingsVersion): boolean {
    return version !== null && version === versionOf(this.settings.value);
  }

  /** Whether a job may start at this moment. If so, it must. */
  tryStart(version: SettingsVersion): boolean {
    if (!this.isCurrent(version) || !this.#isReadyFor(0)) return false;
    if (this.settings.value!.rateLimit) this.#permits.held--;
    return true;
  }

  /** Says that jobs of this worker no longer run. */
  shareFreed(): void {
    if (!this.settings.value || this.settings.value.concurrency) this.context.wakeWorkers(this.queue);
  }

  close(): Promise<void> {
    return this.#permits.giveBack();
  }

  /**
   * Counts who takes up the queue's `concurrency`. `firstEnd` is when the first of those leases runs out. The process of
   * an `expired` one may only have stalled, so its share passes on with its job.
   */
  async #readShares(now: Date): Promise<{ live: number; firstEnd: number; expired: string[] }> {
    const { store } = this.context;
    const shares = { live: 0, firstEnd: Infinity, expired: [] as string[] };
    const elsewhere: string[] = [];
    for (const { _id, state, to, due, heldUntil } of await store.leased(this.queue)) {
      const end = state === 'running' ? due : heldUntil;
      if (end && end > now) {
        shares.live++;
        shares.firstEnd = Math.min(shares.firstEnd, Number(end));
      } else if (state === 'running') {
        (this.addresses.includes(to) ? shares.expired : elsewhere).push(_id);
      }
    }
    // We cannot take over a job that is addressed to another instance, so we end its lease. If that has been renewed, it counts.
    const renewed = elsewhere.length - (await store.apply(elsewhere, { type: 'revoke', now }));
    return renewed === 0 ? shares : { ...shares, live: shares.live + renewed, firstEnd: 0 };
  }

  #isReadyFor(ms: number): boolean {
    if (this.settings.validForMs <= ms) return false;
    const { rateLimit } = this.settings.value!;
    return !rateLimit || (this.#permits.left(rateLimit) > 0 && this.#permits.waitMs <= 0);
  }
}

/** All of the settings that bears on which job may start. */
function versionOf(settings: Settings | undefined): SettingsVersion {
  if (!settings) return null;
  const { paused, concurrency, rateLimit, ranked } = settings;
  return paused || concurrency || rateLimit || ranked ? JSON.stringify([paused, concurrency, rateLimit, ranked]) : '';
}
