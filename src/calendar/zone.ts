import { checkText, describe } from '../base/checks';
import { invalid } from '../base/errors';

export const DAY_MS = 86_400_000;
const MAX_CACHED_DAYS = 2000;

/** A change of a zone's offset from UTC. `at` is the first instant with the new one. */
export interface Transition {
  at: number;
  before: number;
  after: number;
}

interface Day {
  offset: number;
  transition: Transition | undefined;
}

const zones = new Map<string, Zone>();

/** An IANA time zone, by the rules in Node's `Intl`. Times and offsets are in milliseconds. */
export class Zone {
  /** The same for every spelling of the zone. */
  readonly id: string;
  readonly #format: Intl.DateTimeFormat;
  readonly #days = new Map<number, Day>();

  private constructor(name: string) {
    this.#format = new Intl.DateTimeFormat('en-US', { timeZone: name, timeZoneName: 'longOffset' });
    this.id = this.#format.resolvedOptions().timeZone;
  }

  static named(value: unknown): Zone {
    const name = checkText('timezone', value).trim().toLowerCase();
    let zone = zones.get(name);
    if (zone) return zone;
    const fix = "Use an IANA name such as 'Asia/Kolkata' or 'America/New_York', or 'UTC'.";
    // Intl accepts some of these, and picks one of their meanings.
    if (/^[a-z]{1,3}t$/.test(name) && name !== 'gmt') {
      throw invalid(`timezone ${describe(value)} is an abbreviation, which can mean several zones. ${fix}`);
    }
    try {
      if (/^[a-z]/.test(name)) zone = new Zone(name);
    } catch {
      // Refused below.
    }
    if (!zone) throw invalid(`timezone ${describe(value)} is not a known time zone. ${fix}`);
    zones.set(name, zone);
    return zone;
  }

  offsetAt(time: number): number {
    const { offset, transition } = this.#day(Math.floor(time / DAY_MS));
    return transition && time >= transition.at ? transition.after : offset;
  }

  /** The transitions after `from`, up to and including `to`. Keep the span to a few days. */
  transitions(from: number, to: number): Transition[] {
    const found: Transition[] = [];
    for (let day = Math.floor(from / DAY_MS); day * DAY_MS < to; day++) {
      const { transition } = this.#day(day);
      if (transition && transition.at > from && transition.at <= to) found.push(transition);
    }
    return found;
  }

  /** When clocks show `wall`, given as if it were UTC. A skipped time is shifted by the gap; of two, the first. */
  instantOf(wall: number): number {
    for (const { at, before, after } of this.transitions(wall - 2 * DAY_MS, wall + DAY_MS)) {
      if (wall < at + Math.max(before, after)) return wall - before;
    }
    return wall - this.offsetAt(wall + DAY_MS);
  }

  #day(day: number): Day {
    let known = this.#days.get(day);
    if (!known) {
      if (this.#days.size >= MAX_CACHED_DAYS) this.#days.clear();
      this.#days.set(day, (known = this.#examine(day * DAY_MS)));
    }
    return known;
  }

  /** No zone changes its offset twice in a day. */
  #examine(start: number): Day {
    const before = this.#ask(start);
    const after = this.#ask(start + DAY_MS);
    if (before === after) return { offset: before, transition: undefined };
    let [low, high] = [start, start + DAY_MS];
    while (high - low > 1) {
      const middle = Math.floor((low + high) / 2);
      if (this.#ask(middle) === before) low = middle;
      else high = middle;
    }
    return { offset: before, transition: { at: high, before, after } };
  }

  #ask(time: number): number {
    if (this.id === 'UTC') return 0;
    const [, sign, hours = 0, minutes = 0, seconds = 0] =
      /GMT(?:([+−-])(\d\d):(\d\d)(?::(\d\d))?)?$/.exec(this.#format.format(time)) ?? [];
    const offset = ((Number(hours) * 60 + Number(minutes)) * 60 + Number(seconds)) * 1000;
    return sign === '+' || offset === 0 ? offset : -offset;
  }
}
