import type { AgendaImportLine, AgendaImportReport } from '../../adapters/agenda/types';
import type { Command } from '../command';
import { table } from '../table';
import { count, round, time } from '../text';

export const importAgenda: Command = {
  name: 'import agenda',
  summary: "Move Agenda's pending jobs here, as schedules and jobs",
  options: {
    'dry-run': { help: 'Report what would happen, and write nothing' },
    collection: { value: 'NAME', help: "Agenda's collection. Default: agendaJobs" },
    timezone: { value: 'ZONE', help: "The zone of Agenda's processes. Default: that of this one" },
    'lock-lifetime-ms': { value: 'MS', help: 'The longest lockLifetime of your jobs. Default: 600000' },
  },
  examples: ['--dry-run', '--collection jobs --timezone Europe/Berlin'],

  async run({ options, terminal, open }) {
    const dryRun = options.has('dry-run');
    const lockLifetimeMs = options.integer('lock-lifetime-ms', 0);
    const { importAgendaJobs } = await import('../../adapters/agenda/index');
    const { target, scheduler, queues } = await open({ maySetUp: !dryRun });
    const report = await importAgendaJobs(target.db, {
      ...options.pick('collection', 'timezone'),
      ...{ scheduler, queues, lockLifetimeMs, dryRun },
    });
    await terminal.show(report, () => linesOf(report));
    return report.counts.locked + report.counts.unsupported > 0 ? 1 : 0;
  },
};

function linesOf({ dryRun, counts, jobs }: AgendaImportReport): string[] {
  if (jobs.length === 0) return ['Agenda has no jobs here. Check --db and --collection.'];
  const { imported, alreadyImported, finished, locked, unsupported } = counts;
  const outcomes = { imported: dryRun ? 'would be imported' : 'imported', alreadyImported: 'imported before' };
  const outcomeOf = ({ outcome }: AgendaImportLine): string =>
    outcome === 'imported' || outcome === 'alreadyImported' ? outcomes[outcome] : outcome;
  // Agenda keeps every job that has run, so these can be very many.
  const listed = jobs.filter(({ outcome, reason }) => outcome !== 'finished' || reason !== undefined);
  const rows = table(listed, {
    id: ({ id }) => id,
    name: ({ name }) => name,
    outcome: outcomeOf,
    as: ({ as, paused }) => (paused ? `paused ${as}` : as),
    'next run': ({ nextRunAt }) => time(nextRunAt),
    note: ({ reason }) => reason,
  });
  const unlisted = jobs.length - listed.length;
  return [
    ...(listed.length > 0 ? [...rows, ''] : []),
    `${count(imported, 'job')} ${outcomes.imported}, ${round(alreadyImported)} imported before, ` +
      `${round(finished)} finished${unlisted > 0 ? ` (${round(unlisted)} not listed)` : ''}.`,
    ...(locked > 0 ? [`Left with Agenda, which has locked them: ${round(locked)}. Repeat the import for those.`] : []),
    ...(unsupported > 0 ? [`Left with Agenda, with no translation: ${round(unsupported)}. Move those by hand.`] : []),
    ...(dryRun ? ['This was a dry run. Nothing was written.'] : []),
  ];
}
