import { createHash } from 'node:crypto';
import { checkInteger, checkName, checkNumber, describe, optional } from '../base/checks';
import { invalid } from '../base/errors';
import { LruCache } from '../base/lru-cache';
import { type Cron, nextCronRun } from './cron';
import { type CleanCron, cleanCron, needsKey } from './cron-text';
import { checkInstant, type DateLike, type Instant, LAST_INSTANT, MAX_DELAY_MS } from './instant';
import { WallTimes } from './wall-times';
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

/** One of `at`, `delayMs`, `cron` and `everyMs`, or none for now. */
export interface Timing {
  /** Once, at this time. A time that has passed runs at once. */
  at?: Instant | DateLike;
  /** Once, this long from now by the database's clock. */
  delayMs?: number;
  /** Five fields, or six with seconds first, or a macro such as `@daily`. An `H` is derived from the key. */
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
  /**
   * What the user wrote, where `cron` or `timezone` is stored in another form so that older releases can fire the
   * schedule. The second release parses `written.cron`, so text that it cannot read is kept as `cronText`.
   */
  written?: Pick<Timing, 'cron' | 'timezone'> & { cronText?: string };
}

export function isRecurring({ cron, everyMs }: Pick<Timing, 'cron' | 'everyMs'>): boolean {
  return cron !== undefined || everyMs !== undefined;
}

/** `warn` is called for what is allowed, but probably a mistake. `key` is used only for an `H` in a cron. */
export function checkTiming(timing: Timing & { key?: string }, warn?: (message: string) => void): CheckedTiming {
  const kinds = (['at', 'delayMs', 'cron', 'everyMs'] as const).filter((kind) => timing[kind] != null);
  if (kinds.length > 1)
    throw invalid(`${kinds.join(' and ')} are set together. Pass one of at, delayMs, cron and everyMs.`);

  let timezone = timing.timezone ?? undefined;
  let zone = timezone === undefined ? undefined : Zone.named(timezone);
  const cron = timing.cron == null ? undefined : checkCron(timing.cron, timing.key);
  if (cron) {
    const { timezone: prefix, refusal, warnings } = cron;
    if (refusal) throw invalid(refusal);
    for (const warning of warnings) warn?.(warning);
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
  return cron ? forOlderReleases(given, cron) : given;
}

function checkCron(text: string, key: unknown): CleanCron {
  return needsKey(text) ? parseCron(text, optional(checkName, 'key', key)) : cronOf(text);
}

function forOlderReleases(timing: CheckedTiming, { readableBy, expression }: CleanCron): CheckedTiming {
  const { cron, timezone } = timing;
  if (readableBy !== 'first') {
    timing = { ...timing, cron: expression, written: readableBy === 'second' ? { cron } : { cronText: cron } };
  }
  const name = timezone && ianaNameFor(timezone);
  return name === timezone ? timing : { ...timing, timezone: name, written: { ...timing.written, timezone } };
}

/** The timing as its user gave it. */
export function asWritten(timing: CheckedTiming): Omit<CheckedTiming, 'written'> {
  if (!timing.written) return timing;
  const { written, ...rest } = timing;
  const { cronText, ...fields } = written;
  return { ...rest, ...fields, ...(cronText !== undefined && { cron: cronText }) };
}

/** The same for two timings that mean the same, however they are spelt. */
export function identityOf({ at, cron, everyMs, timezone, startAt, endAt, limit, jitterMs }: CheckedTiming): unknown[] {
  const calendar = cron === undefined ? null : [cronOf(cron).expression, Zone.named(timezone ?? 'UTC').id];
  return [at, calendar, everyMs, startAt, endAt, limit, jitterMs ?? 0];
}

/** The first run of a recurring timing that is registered at `now`, or `Infinity`. */
export function firstRun(timing: CheckedTiming, now: number): number {
  const start = timing.startAt?.getTime();
  return runAfter(timing, start ?? now, start === undefined ? now : Math.max(now, start - 1));
}

/** As `firstRun`, but a run on a `startAt` that has only just passed, such as `new Date()`, still counts. */
export function firstRunFromStart(timing: CheckedTiming, now: number): number {
  const first = firstRun(timing, -Infinity);
  // With a short interval the next run is near enough, and nothing has to be made up.
  return first <= now && runAfter(timing, first, first) > now ? first : firstRun(timing, now);
}

/** The first run strictly after `time`, or `Infinity`. `anchor` is any run of an interval, which keeps it from drifting. */
export function runAfter(timing: CheckedTiming, anchor: number, time: number): number {
  const { everyMs, timezone, endAt, written } = timing;
  const cron = timing.cron === undefined ? undefined : cronOf(timing.cron);
  const run = cron
    ? nextCronRun(cron, Zone.named(written?.timezone ?? timezone ?? cron.timezone ?? 'UTC'), time)
    : anchor + (Math.floor((time - anchor) / everyMs!) + 1) * everyMs!;
  return run <= (endAt?.getTime() ?? LAST_INSTANT) ? run : Infinity;
}

/** When a run really starts. Every process computes the same delay for it. */
export function jittered({ jitterMs }: CheckedTiming, key: string, run: number): number {
  if (!jitterMs) return run;
  const fraction = createHash('sha256').update(`${run} ${key}`).digest().readUInt32BE() / 2 ** 32;
  return run + Math.floor(fraction * jitterMs);
}

const crons = new LruCache<string, CleanCron & Cron>(2000);

function cronOf(text: string): CleanCron & Cron {
  let cron = crons.get(text);
  if (!cron) crons.set(text, (cron = parseCron(text)));
  return cron;
}

function parseCron(text: string, key?: string): CleanCron & Cron {
  const clean = cleanCron(text, key);
  const wallTimes = new WallTimes(clean.expression);
  if (wallTimes.canRun) return Object.assign(clean, { wallTimes, last: undefined });
  throw invalid(
    `cron ${describe(text)} can never run: none of its months has such a day. Check the day and month fields.`,
  );
}
