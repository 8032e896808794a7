import { randomBytes } from 'node:crypto';
import { ObjectId } from 'mongodb';

/** Milliseconds on a clock that all processes of the machine share. */
export function now(): number {
  const [seconds, nanoseconds] = process.hrtime();
  return seconds * 1000 + nanoseconds / 1e6;
}

export function percentile(values: number[], fraction: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * fraction))]!;
}

export function heapUsed(): number {
  gc!();
  gc!();
  return process.memoryUsage().heapUsed;
}

export interface Payload {
  n: number;
  at: number;
  [field: string]: unknown;
}

/** Makes payloads like an application's, of `bytes` as JSON. */
export function payloadMaker(bytes: number): (n: number, at?: number) => Payload {
  const shape = (n: number, at: number, text: string): Payload => ({
    n,
    at,
    type: 'order.created',
    user: { id: 4711, name: 'Ada' },
    text,
  });
  const length = bytes - JSON.stringify(shape(100_000, 0, '')).length;
  // Random, so that the storage engine cannot compress it to nothing.
  const texts = Array.from({ length: 1024 }, () => randomBytes(length).toString('base64url').slice(0, length));
  return (n, at = 0) => shape(n, at, texts[n % texts.length]!);
}

/** Makes payloads like a stored document: two ObjectIds, a Date and 120 characters. */
export function documentMaker(): (n: number, at?: number) => Payload {
  const texts = Array.from({ length: 1024 }, () => randomBytes(90).toString('base64url'));
  const authors = Array.from({ length: 100 }, () => new ObjectId());
  return (n, at = 0) => ({
    _id: new ObjectId(),
    author: authors[n % authors.length],
    createdAt: new Date(),
    text: texts[n % texts.length],
    n,
    at,
  });
}

export function topicNames(count: number | undefined): string[] {
  return count ? Array.from({ length: count }, (_, n) => `room.${n}`) : ['bench'];
}

/** Counts up to `total`, and fails if it stands still, so that a lost message fails the run. */
export class Counter {
  count = 0;
  lastAt = 0;
  #total = Infinity;
  #reached: (() => void) | undefined;

  add(): void {
    if (++this.count < this.#total) return;
    this.lastAt = now();
    this.#reached?.();
  }

  /** Resolves with the time at which the count got there. */
  async reach(total: number): Promise<number> {
    if (this.count < total) {
      this.#total = total;
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve, reject) => {
        this.#reached = resolve;
        let before = -1;
        timer = setInterval(() => {
          if (this.count === before) reject(new Error(`Only ${this.count} of ${total} arrived.`));
          before = this.count;
        }, 20_000);
      }).finally(() => clearInterval(timer));
    } else {
      this.lastAt = now();
    }
    if (this.count > total) throw new Error(`${this.count} arrived, of only ${total}.`);
    this.#total = Infinity;
    return this.lastAt;
  }
}

/** Keeps `inFlight` calls of `publish` going while `goesOn`, and returns how many were made. */
export async function keepInFlight(
  inFlight: number,
  goesOn: (n: number) => boolean,
  publish: (n: number) => Promise<unknown>,
): Promise<number> {
  let n = 0;
  const lane = async (): Promise<void> => {
    while (goesOn(n)) await publish(n++);
  };
  await Promise.all(Array.from({ length: inFlight }, lane));
  return n;
}
