import type { ServerSetting } from '../programs/socket-server';
import type { Case, Setting } from '../support/case';
import { withSockets } from '../support/sockets';

export function socketCases({ replicaSet, quick }: Setting): Case[] {
  const [sockets, burst] = quick ? [20, 20] : [1000, 200];
  const rate = (setting: ServerSetting) => (): Promise<number> =>
    withSockets(replicaSet, sockets, setting, async (served) => {
      let total = 0;
      const time = async (messages: number): Promise<number> => {
        const [ended, began] = await Promise.all([
          served.tell({ total: (total += messages * sockets) }),
          served.burst(messages),
        ]);
        return ended - began;
      };
      await time(burst / 4);
      return (burst * sockets * 1000) / (await time(burst));
    });
  const results = (id: string, more: string, contestants: Case['contestants']): Case => ({
    ...{ id, title: `GraphQL results to 1,000 sockets${more}`, unit: 'results/s' },
    contestants,
  });
  const againstOthers = (shared: boolean): Case['contestants'] => ({
    ours: rate({ engine: 'ours', shared }),
    'in-memory PubSub': rate({ engine: 'memory' }),
    'last release': rate({ engine: 'release', shared }),
  });
  return [
    results('sockets', '', againstOthers(false)),
    results('sockets-shared', ', shared execution', againstOthers(true)),
    results('sockets-resume', ', resuming', {
      'resume on': rate({ engine: 'ours', resume: true }),
      off: rate({ engine: 'ours' }),
    }),
  ];
}
