import { checkInteger, checkOptions, optional } from '../base/checks';
import { checkInstant, type DateLike, type Instant } from './instant';
import { asWritten, checkTiming, firstRun, isRecurring, runAfter, type Timing, TIMING_KEYS } from './timing';
import { Zone } from './zone';

const MAX_PREVIEW = 10_000;
/** A schedule's whole definition is accepted as a timing. */
const DEFINITION_KEYS = [
  ...TIMING_KEYS,
  'topic',
  'payload',
  'key',
  'deliverTo',
  'source',
  'misfire',
  'priority',
  'group',
  'overlap',
];

interface PreviewOptions {
  /** @default now */
  from?: Instant | DateLike;
  /** @default 5 */
  count?: number;
}

/**
 * The runs of a timing strictly after `from`, before any jitter. There are fewer than `count` if it ends sooner. A cron
 * with an `H` needs the schedule's `key`.
 */
export function previewRuns(timing: Timing & { key?: string }, options: PreviewOptions = {}): Date[] {
  checkOptions('the timing', timing, DEFINITION_KEYS);
  checkOptions('the options of previewRuns', options, ['from', 'count']);
  const checked = checkTiming(timing);
  const { timezone } = asWritten(checked);
  const zone = timezone === undefined ? undefined : Zone.named(timezone);
  const from = optional(checkInstant, 'from', options.from, zone) ?? Date.now();
  const count = Math.min(
    optional(checkInteger, 'count', options.count, 0, MAX_PREVIEW) ?? 5,
    checked.limit ?? Infinity,
  );

  const recurring = isRecurring(checked);
  const runs: Date[] = [];
  let run = recurring ? firstRun(checked, from) : (checked.at?.getTime() ?? from + Math.ceil(checked.delayMs ?? 0));
  while (run > from && run < Infinity && runs.length < count) {
    runs.push(new Date(run));
    run = recurring ? runAfter(checked, run, run) : Infinity;
  }
  return runs;
}
