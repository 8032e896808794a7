import { randomUUID } from 'node:crypto';
import type { Collection, Document } from 'mongodb';
import { ignore } from '../../base/async';
import type { Time, Timer } from '../../base/time';
import { Code, codeOf } from '../../database/driver-errors';
import type { Meta, Table } from '../../leases/table';
import type { JobDocument } from '../job-document';
import type { RateLimit } from '../types';

const MIN_TERM_MS = 10;
const MAX_TERM_MS = 10_000;
/** Times are rounded up to this part of the window, which bounds the size of the log. */
const GRAINS = 100;

/** So many jobs have started by that time at the latest. */
type Starts = [at: number, count: number][];

interface RateLog extends Meta {
  starts: Starts;
  /** New with each write. */
  token: string;
}

/**
 * One worker's rights to start jobs under a rate limit. A permit is good for a short term, and is logged as a start at
 * the end of it. So the limit holds for the real starts, however late they come.
 */
export class Permits {
  /** When more can be had, by the database's clock, if the last request fell short. */
  nextAt = 0;
  #count = 0;
  #loggedAt = 0;
  /** By `time.now()`. */
  #validUntil = 0;
  #termMs = MIN_TERM_MS;
  /** Whether some of the last grant were not used, and `cameLate` has not been told. */
  #wereUnused = false;
  #turn: Promise<void> = Promise.resolve();
  #expiry: Timer | undefined;
  #limit: RateLimit | undefined;

  constructor(
    private readonly jobs: Table<JobDocument>,
    private readonly queue: string,
    private readonly onReturned: () => void,
  ) {}

  /** Those in hand, even if they have run out. */
  get held(): number {
    return this.#count;
  }

  /** Those that are good now, under this limit. */
  left({ max, perMs }: RateLimit): number {
    const isSame = max === this.#limit?.max && perMs === this.#limit.perMs;
    return isSame && this.#time.now() < this.#validUntil ? this.#count : 0;
  }

  /** There must be one left. */
  use(): true {
    this.#count--;
    this.#wereUnused = this.#count > 0;
    return true;
  }

  /** Tries to have `wanted` in hand. */
  reserve(limit: RateLimit, wanted: number): Promise<void> {
    return this.#inTurn(() => (this.left(limit) >= wanted ? undefined : this.#exchange((this.#limit = limit), wanted)));
  }

  /** Says that a job was ready only when its permit had run out. */
  cameLate(): void {
    if (this.#wereUnused) this.#termMs = Math.min(MAX_TERM_MS, this.#termMs * 2);
    this.#wereUnused = false;
  }

  /** Lets others have what was not used. It never rejects. */
  giveBack(): Promise<void> {
    this.#time.clearTimeout(this.#expiry);
    return this.#inTurn(() =>
      this.#count > 0 ? this.#exchange(this.#limit!, 0).then(this.onReturned) : undefined,
    ).catch(ignore);
  }

  #inTurn(step: () => Promise<void> | undefined): Promise<void> {
    const result = this.#turn.then(step);
    this.#turn = result.catch(ignore);
    return result;
  }

  async #exchange({ max, perMs }: RateLimit, wanted: number): Promise<void> {
    const { clock } = this.jobs.database;
    let unused = this.#count;
    this.#count = 0;
    this.#time.clearTimeout(this.#expiry);
    this.#termMs = Math.max(MIN_TERM_MS, this.#termMs * 0.9);
    const termMs = Math.max(this.#termMs, Math.min(1000, perMs / 20));
    const grain = Math.ceil(perMs / GRAINS);
    for (;;) {
      const log = await this.#retry((logs) => logs.findOne({ _id: this.#id }));
      const now = clock.now();
      const starts = new Map(log?.starts.filter(([at]) => at + perMs >= now));
      add(starts, this.#loggedAt, -unused);
      const taken = [...starts.values()].reduce((sum, count) => sum + count, 0);
      const granted = Math.max(0, Math.min(wanted, max - taken));
      const validUntil = this.#time.now() + termMs;
      const at = Math.ceil(clock.after(termMs) / grain) * grain;
      add(starts, at, granted);
      this.nextAt = Math.min(...starts.keys()) + perMs + 1;
      if (granted + unused === 0) return;

      const written = await this.#write(log, [...starts]);
      // Giving back twice would give away another's.
      if (written === 'maybe') unused = 0;
      if (written !== 'yes') continue;
      [this.#count, this.#loggedAt, this.#validUntil] = [granted, at, validUntil];
      if (granted === 0) return;
      this.#wereUnused = true;
      this.#expiry = this.#time.setTimeout(() => void this.giveBack(), Math.ceil(termMs)).unref();
      return;
    }
  }

  /** Writes only if the log is still as it was read. */
  async #write(seen: RateLog | null, starts: Starts): Promise<'yes' | 'no' | 'maybe'> {
    const token = randomUUID();
    const filter: Document = { _id: this.#id, token: { $in: [seen?.token ?? null, token] } };
    const $set = { v: this.jobs.spec.version, starts, token };
    let tries = 0;
    const isWritten = await this.#retry(async (logs) => {
      tries++;
      const { matchedCount, upsertedCount } = await logs.updateOne(filter, { $set }, { upsert: !seen });
      return matchedCount + upsertedCount > 0;
    }).catch((error: unknown) => {
      if (codeOf(error) !== Code.DuplicateKey) throw error;
    });
    return isWritten ? 'yes' : tries === 1 ? 'no' : 'maybe';
  }

  get #time(): Time {
    return this.jobs.database.time;
  }

  get #id(): string {
    return `rate ${this.queue}`;
  }

  #retry<T>(operation: (logs: Collection<RateLog>) => Promise<T>): Promise<T> {
    return this.jobs.retry((_, meta) => operation(meta as unknown as Collection<RateLog>));
  }
}

function add(starts: Map<number, number>, at: number, count: number): void {
  const sum = (starts.get(at) ?? 0) + count;
  if (sum > 0) starts.set(at, sum);
  else starts.delete(at);
}
