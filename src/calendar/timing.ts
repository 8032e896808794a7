import { createHash } from 'node:crypto';
import { checkInteger, checkNumber, describe, optional } from '../base/checks';
import { invalid } from '../base/errors';
import { Cron } from './cron';
import { type CleanCron, cleanCron } from './cron-text';
import { checkInstant, type DateLike, type Instant, LAST_INSTANT, MAX_DELAY_MS } from './instant';
import { ianaNameFor, Zone } from './zone';

export const TIMING_KEYS = [
  'at',
  'delayMs',
  'cron',
  'everyMs',
  'timezone',
  'startAt',
  'endAt',
  'limit',
  'jitterMs',
] as const;
const MAX_CACHED_CRONS = 1000;

/** One of `at`, `delayMs`, `cron` and `everyMs`, or none for now. */
export interface Timing {
  /** Once, at this time. A time that has passed runs at once. */
  at?: Instant | DateLike;
  /** Once, this long from now by the database's clock. */
  delayMs?: number;
  /** Five fields, or six with seconds first, or a macro such as `@daily`. */
  cron?: string;
  /** At this interval, counted from `startAt`, or else from now. */
  everyMs?: number;
  /**
   * The IANA zone or fixed offset of `cron`, and of times that are given as text with no offset.
   * @default 'UTC' for `cron`
   */
  timezone?: string;
  /** No run is before this. One exactly on it counts, also if it has only just passed, as `new Date()` has. */
  startAt?: Instant | DateLike;
  /** No run is after this. One exactly on it counts. */
  endAt?: Instant | DateLike;
  /** The schedule ends after this many runs. Skipped and triggered ones do not count. */
  limit?: number;
  /** Delays each run by a random time below this, so that many schedules do not fire together. */
  jitterMs?: number;
}

/** A timing that has been checked. It is stored as it is, with only the fields that are set. */
export interface CheckedTiming extends Omit<Timing, 'at' | 'startAt' | 'endAt'> {
  at?: Date;
  startAt?: Date;
  endAt?: Date;
  /** What the user wrote, where `cron` or `timezone` is respelt so that the first release can fire the schedule. */
  written?: Pick<Timing, 'cron' | 'timezone'>;
}

export function isRecurring({ cron, everyMs }: Pick<Timing, 'cron' | 'everyMs'>): boolean {
  return cron !== undefined || everyMs !== undefined;
}

/** `warn` hears of what is allowed, but likely a mistake. */
export function checkTiming(timing: Timing, warn?: (message: string) => void): CheckedTiming {
  const kinds = (['at', 'delayMs', 'cron', 'everyMs'] as const).filter((kind) => timing[kind] != null);
  if (kinds.length > 1)
    throw invalid(`${kinds.join(' and ')} are set together. Pass one of at, delayMs, cron and everyMs.`);

  let timezone = timing.timezone ?? undefined;
  let zone = timezone === undefined ? undefined : Zone.named(timezone);
  if (timing.cron != null) {
    const { timezone: prefix, fault, doubts } = cronOf(timing.cron, timezone).clean;
    if (fault) throw invalid(fault);
    for (const doubt of doubts) warn?.(doubt);
    if (prefix !== undefined && zone && Zone.named(prefix).id !== zone.id) {
      throw invalid(
        `cron names the zone ${describe(prefix)}, and timezone is ${describe(timezone)}. Keep one of them.`,
      );
    }
    if (prefix !== undefined) zone = Zone.named((timezone ??= prefix));
  }

  const date = (name: 'at' | 'startAt' | 'endAt'): Date | undefined =>
    timing[name] == null ? undefined : new Date(checkInstant(name, timing[name], zone));
  const checked: CheckedTiming = {
    at: date('at'),
    delayMs: optional(checkNumber, 'delayMs', timing.delayMs, 0, MAX_DELAY_MS),
    cron: timing.cron ?? undefined,
    everyMs: optional(checkInteger, 'everyMs', timing.everyMs, 1, MAX_DELAY_MS),
    timezone: timezone?.trim(),
    startAt: date('startAt'),
    endAt: date('endAt'),
    limit: optional(checkInteger, 'limit', timing.limit, 1),
    jitterMs: optional(checkNumber, 'jitterMs', timing.jitterMs, 0, MAX_DELAY_MS),
  };
  const bound = (['startAt', 'endAt', 'limit'] as const).find((name) => checked[name] !== undefined);
  if (bound && !isRecurring(checked))
    throw invalid(`${bound} bounds a recurring schedule. Add cron or everyMs, or use at.`);
  if (checked.startAt && checked.endAt && checked.endAt < checked.startAt)
    throw invalid('endAt is before startAt. Swap them.');
  const given: Record<string, unknown> = {};
  for (const name of TIMING_KEYS) if (checked[name] !== undefined) given[name] = checked[name];
  return portable(given);
}

function portable(timing: CheckedTiming): CheckedTiming {
  const { cron, timezone } = timing;
  if (cron === undefined) return timing;
  const { isPortable, expression } = cronOf(cron, timezone).clean;
  if (!isPortable) timing = { ...timing, cron: expression, written: { cron } };
  const name = timezone && ianaNameFor(timezone);
  return name === timezone ? timing : { ...timing, timezone: name, written: { ...timing.written, timezone } };
}

/** The timing as its user gave it. */
export function asWritten(timing: CheckedTiming): Omit<CheckedTiming, 'written'> {
  if (!timing.written) return timing;
  const { written, ...rest } = timing;
  return { ...rest, ...written };
}

/** The same for two timings that mean the same, however they are spelt. */
export function identityOf({ at, cron, everyMs, timezone, startAt, endAt, limit, jitterMs }: CheckedTiming): unknown[] {
  const calendar =
    cron === undefined ? null : [cronOf(cron, timezone).clean.expression, Zone.named(timezone ?? 'UTC').id];
  return [at, calendar, everyMs, startAt, endAt, limit, jitterMs ?? 0];
}

/** The first run of a recurring timing that is registered at `now`, or `Infinity`. */
export function firstRun(timing: CheckedTiming, now: number): number {
  const start = timing.startAt?.getTime();
  return runAfter(timing, start ?? now, start === undefined ? now : Math.max(now, start - 1));
}

/** As `firstRun`, for a `startAt` that had not passed, or had only just, when the caller named it. */
export function firstRunFromStart(timing: CheckedTiming, now: number): number {
  const first = firstRun(timing, -Infinity);
  // With a short interval the next run is near enough, and nothing has to be made up.
  return first <= now && runAfter(timing, first, first) > now ? first : firstRun(timing, now);
}

/** The first run strictly after `time`, or `Infinity`. `anchor` is any run of an interval, which keeps it from drifting. */
export function runAfter(timing: CheckedTiming, anchor: number, time: number): number {
  const { cron, everyMs, timezone, endAt } = asWritten(timing);
  const run =
    cron === undefined
      ? anchor + (Math.floor((time - anchor) / everyMs!) + 1) * everyMs!
      : cronOf(cron, timezone).cron.next(time);
  return run <= (endAt?.getTime() ?? LAST_INSTANT) ? run : Infinity;
}

/** When a run really starts. Every process computes the same delay for it. */
export function jittered({ jitterMs }: CheckedTiming, key: string, run: number): number {
  if (!jitterMs) return run;
  const fraction = createHash('sha256').update(`${run} ${key}`).digest().readUInt32BE() / 2 ** 32;
  return run + Math.floor(fraction * jitterMs);
}

const crons = new Map<string, { clean: CleanCron; cron: Cron }>();

function cronOf(text: string, timezone: string | undefined): { clean: CleanCron; cron: Cron } {
  const key = JSON.stringify([typeof text === 'string' && text, timezone]);
  let known = crons.get(key);
  if (known) return known;
  const clean = cleanCron(text);
  const zone = Zone.named(timezone ?? clean.timezone ?? 'UTC');
  known = { clean, cron: new Cron(clean, zone) };
  if (!known.cron.canRun) {
    throw invalid(
      `cron ${describe(text)} can never run: none of its months has such a day. Check the day and month fields.`,
    );
  }
  if (crons.size >= MAX_CACHED_CRONS) crons.clear();
  crons.set(key, known);
  return known;
}
