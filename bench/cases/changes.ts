import type { ChangesConfig } from '../programs/changes';
import { type Case, measureIn, type Setting } from '../support/case';

export function changeCases({ replicaSet, quick }: Setting): Case[] {
  const run = (work: ChangesConfig['work'], engine: ChangesConfig['engine'], count: number) => (): Promise<number> =>
    measureIn(replicaSet, 'changes', { work, engine, count: quick ? 20 : count });
  return [
    {
      ...{ id: 'changes', title: 'A backlog of changes, to a subscriber', unit: 'changes/s' },
      contestants: { ours: run('backlog', 'ours', 50_000), 'bare watch()': run('backlog', 'bare', 50_000) },
    },
    {
      ...{ id: 'changes-latency', title: "From a lone write's acknowledgement to its subscriber, median", unit: 'ms' },
      contestants: {
        ours: run('lone', 'ours', 200),
        'two awaited publishes': run('lone', 'publishes', 200),
        'bare watch()': run('lone', 'bare', 200),
      },
    },
  ];
}
