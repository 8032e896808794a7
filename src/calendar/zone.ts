import { checkText, describe } from '../base/checks';
import { invalid } from '../base/errors';
import { LruCache } from '../base/lru-cache';

export const DAY_MS = 86_400_000;
const CACHED_DAYS = 1000;
const CACHED_ZONES = 500;

/** A change of a zone's offset from UTC. `at` is the first instant with the new one. */
interface Transition {
  at: number;
  before: number;
  after: number;
}

interface Day {
  offset: number;
  transition: Transition | undefined;
}

/** For offsets that are not whole hours, in minutes: a zone that keeps that offset all year. */
const FIXED_OFFSET_ZONES = new Map([
  [-570, 'Pacific/Marquesas'],
  [210, 'Asia/Tehran'],
  [270, 'Asia/Kabul'],
  [330, 'Asia/Kolkata'],
  [345, 'Asia/Kathmandu'],
  [390, 'Asia/Yangon'],
  [525, 'Australia/Eucla'],
  [570, 'Australia/Darwin'],
]);

const zones = new LruCache<string, Zone>(CACHED_ZONES);

/** An IANA time zone, by the rules in Node's `Intl`, or a fixed offset. Times and offsets are in milliseconds. */
export class Zone {
  /** The same for every spelling of the zone. */
  readonly id: string;
  readonly #rule: Intl.DateTimeFormat | number;
  readonly #days = new LruCache<number, Day>(CACHED_DAYS);

  /** Takes a name, or minutes east of Greenwich. */
  private constructor(zone: string | number) {
    if (typeof zone === 'number') {
      this.id = zone === 0 ? 'UTC' : String(zone);
      this.#rule = zone * 60_000;
    } else {
      const format = new Intl.DateTimeFormat('en-US', { timeZone: zone, timeZoneName: 'longOffset' });
      this.id = format.resolvedOptions().timeZone;
      this.#rule = this.id === 'UTC' ? 0 : format;
    }
  }

  static named(value: unknown): Zone {
    let zone = zones.get(value as string);
    if (!zone) zones.set(value as string, (zone = Zone.#parse(value)));
    return zone;
  }

  static #parse(value: unknown): Zone {
    const name = checkText('timezone', value).trim().toLowerCase();
    // Spellings of one name share its cached offsets.
    let zone = zones.get(name);
    if (zone) return zone;
    const fix = "Use an IANA name such as 'Asia/Kolkata' or 'America/New_York', 'UTC', or an offset such as '+05:30'.";
    // Intl accepts some of these, and picks one of their meanings.
    if (/^[a-z]{1,3}t$/.test(name) && name !== 'gmt') {
      throw invalid(`timezone ${describe(value)} is an abbreviation, which can mean several zones. ${fix}`);
    }
    try {
      const minutes = minutesEast(name);
      if (minutes !== undefined || /^[a-z]/.test(name)) zone = new Zone(minutes ?? name);
    } catch {
      // Refused below.
    }
    if (!zone) throw invalid(`timezone ${describe(value)} is not a known time zone. ${fix}`);
    zones.set(name, zone);
    return zone;
  }

  offsetAt(time: number): number {
    if (typeof this.#rule === 'number') return this.#rule;
    const { offset, transition } = this.#day(Math.floor(time / DAY_MS));
    return transition && time >= transition.at ? transition.after : offset;
  }

  /** The transitions after `from`, up to and including `to`. Keep the span to a few days. */
  transitions(from: number, to: number): Transition[] {
    const found: Transition[] = [];
    if (typeof this.#rule === 'number') return found;
    for (let day = Math.floor(from / DAY_MS); day * DAY_MS < to; day++) {
      const { transition } = this.#day(day);
      if (transition && transition.at > from && transition.at <= to) found.push(transition);
    }
    return found;
  }

  /**
   * The instant at which clocks show `wall`, which is given as if it were UTC. A time that a clock change skips is
   * shifted by the length of the gap. A time that occurs twice gives its first instant.
   */
  instantOf(wall: number): number {
    for (const { at, before, after } of this.transitions(wall - 2 * DAY_MS, wall + DAY_MS)) {
      if (wall < at + Math.max(before, after)) return wall - before;
    }
    return wall - this.offsetAt(wall + DAY_MS);
  }

  #day(day: number): Day {
    let known = this.#days.get(day);
    if (!known) this.#days.set(day, (known = this.#readDay(day * DAY_MS)));
    return known;
  }

  /** Finds a day's transition by bisection. No zone changes its offset twice in a day. */
  #readDay(start: number): Day {
    const before = this.#readOffset(start);
    const after = this.#readOffset(start + DAY_MS);
    if (before === after) return { offset: before, transition: undefined };
    let [low, high] = [start, start + DAY_MS];
    while (high - low > 1) {
      const middle = Math.floor((low + high) / 2);
      if (this.#readOffset(middle) === before) low = middle;
      else high = middle;
    }
    return { offset: before, transition: { at: high, before, after } };
  }

  #readOffset(time: number): number {
    if (typeof this.#rule === 'number') return this.#rule;
    const [, sign, hours = 0, minutes = 0, seconds = 0] =
      /GMT(?:([+−-])(\d\d):(\d\d)(?::(\d\d))?)?$/.exec(this.#rule.format(time)) ?? [];
    const offset = ((Number(hours) * 60 + Number(minutes)) * 60 + Number(seconds)) * 1000;
    return sign === '+' || offset === 0 ? offset : -offset;
  }
}

/** The name of a zone with the same clock as an offset, if there is one. Any other text stays as it is. */
export function ianaNameFor(text: string): string {
  const minutes = minutesEast(text.toLowerCase());
  if (minutes === undefined) return text;
  // These names count westwards.
  if (minutes % 60 === 0) return `Etc/GMT${minutes > 0 ? '-' : '+'}${Math.abs(minutes / 60)}`;
  return FIXED_OFFSET_ZONES.get(minutes) ?? text;
}

function minutesEast(name: string): number | undefined {
  const [, sign, hours, minutes = 0] = /^(?:utc|gmt)? ?([+−-])(\d\d?)(?::?([0-5]\d))?$/.exec(name) ?? [];
  const east = (sign === '+' ? 1 : -1) * (Number(hours) * 60 + Number(minutes));
  return east >= -12 * 60 && east <= 14 * 60 ? east || 0 : undefined;
}
