// Translates the ways in which Agenda repeats a job. Each function throws, with the reason, if we have no equivalent.
import humanInterval from 'human-interval';
import { describe } from '../../base/checks';
import { invalid } from '../../base/errors';
import { cleanCron, needsKey } from '../../calendar/cron-text';
import { previewRuns } from '../../calendar/preview-runs';
import type { Timing } from '../../calendar/timing';
import type { AgendaJob } from './agenda-job';

const BY_HAND = 'Define it with scheduler.schedule, and cancel it in Agenda.';
/** Agenda ignores the seconds. */
const TIME_OF_DAY = /^(?:at )?(\d\d?)(?:[:.]([0-5]\d)(?::[0-5]\d)?)? ?([ap]m)?$/;

/** The zone of Agenda's processes. It is a guess if the caller has not named it. */
export interface ProcessZone {
  name: string;
  isGuess: boolean;
}

export function timingOf(job: AgendaJob, nextRunAt: Date, zone: ProcessZone): Timing {
  const timing = job.repeatInterval ? fromInterval(job) : fromTimeOfDay(job.repeatAt);
  // Agenda reads `repeatAt` in the zone of its process, whatever the job's own.
  const ownZone = job.repeatInterval && job.repeatTimezone ? job.repeatTimezone : undefined;
  if (timing.cron !== undefined) timing.timezone = ownZone ?? zone.name;
  if (Array.isArray(job.skipDays) ? job.skipDays.length > 0 : job.skipDays) timing.cron = withoutDays(timing, job);
  // The first run of a `repeatAt` job is at whatever time it was saved with, and says nothing about the zone.
  if (!ownZone && zone.isGuess && (job.repeatInterval || job.lastRunAt)) checkZone(timing, nextRunAt);

  const [startAt, endAt] = [job.startDate, job.endDate].map((date) => (date ? new Date(date) : undefined));
  if ((startAt && nextRunAt < startAt) || (endAt && nextRunAt > endAt)) {
    throw invalid(`Agenda has planned its next run outside its startDate and endDate. ${BY_HAND}`);
  }
  return { ...timing, endAt };
}

function fromInterval(job: AgendaJob): Timing {
  const interval = job.repeatInterval;
  if (typeof interval === 'number') return { everyMs: Math.round(interval) };
  if (typeof interval !== 'string') throw invalid(`Its repeatInterval is ${describe(interval)}. ${BY_HAND}`);
  if (Number.isFinite(Number(interval))) {
    if (Number(interval) > 7) return { everyMs: Math.round(Number(interval)) };
    throw invalid(
      `Its repeatInterval ${describe(interval)} is a weekday in Agenda 5, and milliseconds in 6. ${BY_HAND}`,
    );
  }
  // human-interval would find "hour" in "@hourly".
  const everyMs = interval.startsWith('@') ? NaN : (humanInterval(interval) ?? NaN);
  if (!Number.isNaN(everyMs)) return { everyMs: Math.round(everyMs) };

  const [, , , day = '', , weekday = ''] = cleanCron(interval, job.name).expression.split(' ');
  const listsAll = day.split(',').length >= 31 || weekday.split(',').length >= 7;
  if (listsAll && day !== '*' && weekday !== '*') {
    throw invalid(
      `Its cron ${describe(interval)} restricts one day field and lists every value of the other. ` +
        `Versions of Agenda read that differently. ${BY_HAND}`,
    );
  }
  return { cron: interval };
}

function fromTimeOfDay(repeatAt: unknown): Timing {
  const text = String(repeatAt).trim().toLowerCase().replace('noon', '12pm').replace('midnight', '12am');
  const [, hour, minute, half] = TIME_OF_DAY.exec(text) ?? [];
  if (!(minute ?? half) || Number(hour) > (half ? 12 : 23)) {
    throw invalid(`Its repeatAt ${describe(repeatAt)} is not a time of day such as "3:30pm". ${BY_HAND}`);
  }
  const hours = half ? (Number(hour) % 12) + (half === 'pm' ? 12 : 0) : Number(hour);
  return { cron: `${Number(minute ?? 0)} ${hours} * * *` };
}

/** Agenda 6 moves a run on a skipped weekday to the next allowed day. For a daily cron, that is the same as dropping it. */
function withoutDays({ cron }: Timing, { name, skipDays }: AgendaJob): string {
  if (!Array.isArray(skipDays)) throw invalid(`Its skipDays delays each run by ${describe(skipDays)}. ${BY_HAND}`);
  const daily = cron === undefined ? null : /^(.*) \* \* \*$/.exec(cleanCron(cron, name).expression);
  if (!daily) throw invalid(`It has skipDays, which we can translate only for a cron that runs every day. ${BY_HAND}`);
  return `${daily[1]} * * ${[0, 1, 2, 3, 4, 5, 6].filter((day) => !skipDays.includes(day)).join(',')}`;
}

/** If Agenda's next run is not one of the cron's runs in the guessed zone, then Agenda probably ran in another. */
function checkZone(timing: Timing, nextRunAt: Date): void {
  if (timing.cron === undefined || needsKey(timing.cron)) return;
  const run = Math.floor(nextRunAt.getTime() / 1000) * 1000;
  if (previewRuns(timing, { from: run - 1, count: 1 })[0]?.getTime() === run) return;
  throw invalid(
    `It has no time zone, and its next run does not match ${describe(timing.cron)} in ${timing.timezone}. ` +
      'Set timezone to the zone in which Agenda ran.',
  );
}
