import { checkInteger, checkOptions, describe, optional } from '../../base/checks';
import { invalid } from '../../base/errors';
import { LAST_INSTANT } from '../../calendar/instant';
import { previewRuns } from '../../calendar/preview-runs';
import type { Timing } from '../../calendar/timing';
import { DAY_MS } from '../../calendar/zone';
import type { Limits } from './types';

/** For each limit, its default and the highest setting. */
const RANGES: Record<keyof Limits, [fallback: number, max?: number]> = {
  maxPayloadBytes: [256 * 1024],
  minIntervalMs: [1000],
  maxPageSize: [100, 10_000],
  maxPreviewCount: [25, 10_000],
  maxSkippedSchedules: [10_000],
};

/** Enough to pass through every minute of an hour twice. */
const SAMPLED_RUNS = 125;
/** The runs of a rare expression are slow to find, and a little over a year shows how close they come. */
const SAMPLED_MS = 400 * DAY_MS;

export function checkLimits(limits: Partial<Limits>): Limits {
  const names = Object.keys(RANGES) as (keyof Limits)[];
  checkOptions('limits', limits, names);
  const entries = names.map((name) => {
    const [fallback, max] = RANGES[name];
    return [name, optional(checkInteger, `limits.${name}`, limits[name], 1, max) ?? fallback];
  });
  return Object.fromEntries(entries) as Limits;
}

export function checkPayloadSize(payload: unknown, { maxPayloadBytes }: Limits): void {
  let bytes: number;
  try {
    bytes = Buffer.byteLength(JSON.stringify(payload ?? null));
  } catch {
    throw invalid('payload is nested too deeply, or is not JSON. Send a flatter value.');
  }
  if (bytes > maxPayloadBytes) throw invalid(`payload has ${bytes} bytes as JSON. Send at most ${maxPayloadBytes}.`);
}

export function checkInterval(
  { everyMs, cron, timezone, startAt, key }: Timing & { key?: string },
  { minIntervalMs }: Limits,
): void {
  if (everyMs != null && everyMs < minIntervalMs)
    throw invalid(`everyMs is ${everyMs}. Use at least ${minIntervalMs}.`);
  // No expression runs more often than once a second.
  if (cron == null || minIntervalMs <= 1000) return;
  const [first] = previewRuns({ cron, timezone, startAt, key }, { count: 1 });
  if (!first) return;
  const endAt = Math.min(first.getTime() + SAMPLED_MS, LAST_INSTANT);
  const runs = previewRuns({ cron, timezone, endAt, key }, { from: first.getTime() - 1, count: SAMPLED_RUNS }).map(
    Number,
  );
  const shortest = Math.min(...runs.slice(1).map((run, index) => run - runs[index]!));
  if (shortest < minIntervalMs) {
    throw invalid(
      `cron ${describe(cron)} has runs ${shortest} ms apart. Keep them at least ${minIntervalMs} ms apart.`,
    );
  }
}
