import { Fifo } from '../base/fifo';
import type { Time, Timer } from '../base/time';
import { setImmediate } from '../base/timers';

/** A job that has found no slot by then goes back to its queue, where any worker can take it. */
const MAX_WAIT_MS = 250;

export interface ReserveParts<Job> {
  time: Time;
  freeSlots(): number;
  /** Takes jobs that have a slot, in order. */
  start(jobs: Job[]): void;
  /** Resolves when the claims that are under way have been added. It must not fail. */
  landed(): Promise<void>;
  /** It must not fail. */
  handBack(job: Job): Promise<void>;
  onReturned(): void;
}

/** Keeps a worker's claimed jobs until they have a slot. Only those that were claimed ahead have to wait for one. */
export class Reserve<Job> {
  /** While the jobs go back, nothing may be claimed, or it would start before them. */
  isReturning = false;
  readonly #jobs = new Fifo<{ job: Job; since: number }>();
  #holds = 0;
  #isClosed = false;
  #isFillDue = false;
  #timer: Timer | undefined;

  constructor(private readonly parts: ReserveParts<Job>) {}

  get length(): number {
    return this.#jobs.length;
  }

  add(jobs: Job[]): void {
    const since = this.parts.time.now();
    for (const job of jobs) this.#jobs.push({ job, since });
    this.#fill();
    if (!this.#timer) this.#watch();
  }

  /** The next jobs start in the next turn, so that a long row of them does not keep the event loop from its other work. */
  slotFreed(): void {
    if (this.#isFillDue || this.length === 0) return;
    this.#isFillDue = true;
    setImmediate(() => {
      this.#isFillDue = false;
      this.#fill();
    });
  }

  /** No job leaves for a slot until `check` has resolved. */
  async holdFor(check: Promise<void>): Promise<void> {
    this.#holds++;
    await check;
    this.#holds--;
    this.#fill();
  }

  /** From now on all jobs go on at once, to a worker that starts none. */
  close(): void {
    this.#isClosed = true;
    this.#fill();
  }

  #fill(): void {
    const mustWait = this.isReturning || this.#holds > 0;
    const jobs = this.#take(this.#isClosed ? Infinity : mustWait ? 0 : this.parts.freeSlots());
    if (jobs.length > 0) this.parts.start(jobs);
  }

  #take(most: number): Job[] {
    const jobs: Job[] = [];
    while (jobs.length < most && this.length > 0) jobs.push(this.#jobs.shift()!.job);
    if (this.length === 0) this.#timer = void this.parts.time.clearTimeout(this.#timer);
    return jobs;
  }

  #watch(): void {
    this.#timer = undefined;
    if (this.length === 0 || this.isReturning) return;
    const leftMs = this.#jobs.peek()!.since + MAX_WAIT_MS - this.parts.time.now();
    if (leftMs > 0) this.#timer = this.parts.time.setTimeout(() => this.#watch(), leftMs).unref();
    else void this.#return();
  }

  async #return(): Promise<void> {
    this.isReturning = true;
    await this.parts.landed();
    await Promise.all(this.#take(Infinity).map((job) => this.parts.handBack(job)));
    this.isReturning = false;
    this.parts.onReturned();
  }
}
