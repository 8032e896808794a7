import { previewRuns } from '../../calendar/preview-runs';
import { asWritten, checkTiming } from '../../calendar/timing';
import { Zone } from '../../calendar/zone';
import { describeCron } from '../../operations/cron-words';
import type { Command } from '../command';
import { table } from '../table';
import { time } from '../text';

export const preview: Command = {
  name: 'preview',
  args: ['CRON'],
  summary: 'Print the next runs of a cron expression. It needs no database',
  options: {
    timezone: { value: 'ZONE', help: 'An IANA zone or an offset. Default: UTC' },
    from: { value: 'TIME', help: 'Runs after this ISO time. Default: now' },
    count: { value: 'N', help: 'So many runs. Default: 5' },
    key: { value: 'KEY', help: "The schedule's key, if the expression has an H" },
  },
  examples: ["'0 9 * * MON-FRI' --timezone Europe/Berlin", '@daily --from 2030-01-01T00:00:00Z --count 3'],

  async run({ args: [cron], options, terminal }) {
    const timing = { cron, timezone: options.text('timezone'), key: options.text('key') };
    const runs = previewRuns(timing, { from: options.text('from'), count: options.integer('count', 1, 10_000) });
    const { timezone = 'UTC' } = asWritten(checkTiming(timing, (doubt) => terminal.note(`Warning: ${doubt}`)));
    const wallClock = wallClockOf(timezone);
    const { words } = describeCron(cron!, timing.timezone, timing.key);
    await terminal.show(runs, () =>
      runs.length === 0
        ? ['There is no further run.']
        : [...table(runs, { run: time, [`in ${timezone}`]: wallClock }), ...(words ? ['', `${words}.`] : [])],
    );
  },
};

function wallClockOf(timezone: string): (run: Date) => string {
  const zone = Zone.named(timezone);
  return (run) => {
    const wall = new Date(run.getTime() + zone.offsetAt(run.getTime()));
    return `${wall.toUTCString().slice(0, 3)} ${wall.toISOString().slice(0, -5).replace('T', ' ')}`;
  };
}
