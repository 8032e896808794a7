import type { CommandsConfig } from '../programs/commands';
import { type Case, measureIn, type Setting } from '../support/case';

/** What the library asks of the database. These figures are steady, so one round is enough. */
export function thriftCases({ replicaSet, standalone, quick }: Setting): Case[] {
  const commands = (work: CommandsConfig['work'], title: string, unit: string): Case => {
    const count = (isRelease: boolean) => (): Promise<number> =>
      measureIn(replicaSet, 'commands', { work, isRelease, quick });
    return {
      id: `commands-${work}`,
      title,
      unit,
      rounds: 1,
      contestants: { ours: count(false), 'last release': count(true) },
    };
  };
  const keys = (behind: number) => (): Promise<number> => measureIn(standalone, 'blocked-group', { behind });
  const refresh = (jobs: number) => (): Promise<number> =>
    measureIn(standalone, 'dashboard', quick ? { jobs: jobs / 1000, refreshes: 1 } : { jobs, refreshes: 7 });
  return [
    commands('job', 'A lone job', 'commands'),
    commands('schedule', 'A lone schedule', 'commands'),
    commands('idle', 'An idle subscriber, scheduler and worker', 'commands/s'),
    {
      ...{
        id: 'blocked-group',
        title: 'Most index keys for a claim, by the jobs behind a blocked group',
        unit: 'keys',
        rounds: 1,
      },
      contestants: { '200,000': keys(quick ? 400 : 200_000), none: keys(0) },
    },
    {
      ...{ id: 'dashboard', title: 'A refresh of the dashboard, by the number of jobs', unit: 'ms', rounds: 1 },
      contestants: { '1,000,000': refresh(1_000_000), '10,000': refresh(10_000) },
    },
  ];
}
