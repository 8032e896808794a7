import { MongoClient } from 'mongodb';
import type { ServerSetting } from '../programs/socket-server';
import type { Case, Setting } from '../support/case';
import { withSockets } from '../support/sockets';

const MISSED = 100;

export function resumingCases({ replicaSet, quick }: Setting): Case[] {
  const returning = (id: string, transport: ServerSetting['transport']): Case => ({
    ...{ id, title: `Reads when sockets come back together, ${transport}`, unit: 'commands', rounds: 1 },
    contestants: {
      '1,000 clients': () => readsOnReturn(replicaSet, quick ? 20 : 1000, transport),
      '1 client': () => readsOnReturn(replicaSet, 1, transport),
    },
  });
  return [returning('return', 'capped'), returning('return-stream', 'change-stream')];
}

/** Counts the commands that open a read, from the sockets' return until each has what it missed. */
function readsOnReturn(database: string, sockets: number, transport: ServerSetting['transport']): Promise<number> {
  return withSockets(database, sockets, { engine: 'ours', resume: true, shared: true, transport }, async (served) => {
    const client = new MongoClient(served.uri);
    const reads = async (): Promise<number> => {
      const { metrics } = await client.db().command({ serverStatus: 1 });
      const { find, aggregate } = (metrics as { commands: Record<string, { total: number }> }).commands;
      return find!.total + aggregate!.total;
    };
    for (let n = 0; n < 20; n++) await served.burst(1);
    await served.tell({ total: 20 * sockets });
    await served.tell('leave');
    for (let n = 0; n < MISSED; n++) await served.burst(1);

    const before = await reads();
    await served.tell('return');
    await served.tell({ total: (20 + MISSED) * sockets });
    return reads()
      .then((after) => after - before)
      .finally(() => client.close());
  });
}
