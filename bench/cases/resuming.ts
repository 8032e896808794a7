import { setTimeout as sleep } from 'node:timers/promises';
import { MongoClient } from 'mongodb';
import type { ServerSetting } from '../programs/socket-server';
import { type Case, type Setting, sharingRuns } from '../support/case';
import { now } from '../support/measure';
import { MongodbPubSub } from '../support/ours';
import { withSockets } from '../support/sockets';

const MISSED = 100;

export function resumingCases({ standalone, replicaSet, quick }: Setting): Case[] {
  const returning = (id: string, transport: ServerSetting['transport'], database: string): Case => ({
    ...{ id, title: `Reads when sockets come back together, ${transport}`, unit: 'commands' },
    contestants: {
      '1,000 clients': () => readsOnReturn(database, quick ? 20 : 1000, transport),
      '1 client': () => readsOnReturn(database, 1, transport),
    },
  });
  const quiet = (resume: boolean): Promise<Quiet> =>
    watchQuiet(standalone, quick ? 100 : 10_000, quick ? 500 : 30_000, resume);
  const [on, off] = [sharingRuns(() => quiet(true)), sharingRuns(() => quiet(false))];
  return [
    returning('return', 'capped', replicaSet),
    returning('return-stream', 'change-stream', replicaSet),
    {
      ...{
        id: 'positions-cpu',
        title: "Server's CPU with 10,000 quiet sockets on a moving channel",
        unit: '% of a core',
        rounds: 1,
      },
      contestants: { 'resume on': on(({ cpu }) => cpu), off: off(({ cpu }) => cpu) },
    },
    {
      ...{
        id: 'positions-spread',
        title: 'Most positions to those 10,000 in a quarter of a second',
        unit: 'frames',
        rounds: 1,
      },
      contestants: { 'resume on': on(({ mostPositions }) => mostPositions) },
    },
  ];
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

interface Quiet {
  cpu: number;
  mostPositions: number;
}

/** Another process publishes ten messages a second on a topic that nobody follows. */
function watchQuiet(database: string, sockets: number, durationMs: number, resume: boolean): Promise<Quiet> {
  return withSockets(database, sockets, { engine: 'ours', resume }, async (served) => {
    const publisher = new MongodbPubSub({ uri: served.uri });
    const publishFor = async (ms: number): Promise<void> => {
      for (const end = now() + ms; now() < end; await sleep(100)) await publisher.publish('other', 0);
    };
    await publishFor(durationMs / 3);
    await served.tell('positions');
    const [began, cpuBefore] = [now(), await served.cpuMs()];
    await publishFor(durationMs);
    const cpu = (100 * ((await served.cpuMs()) - cpuBefore)) / (now() - began);
    await publisher.close();

    const times = await served.tell<number[]>('positions');
    if (resume && durationMs >= 30_000 && times.length < sockets)
      throw new Error(`Only ${times.length} positions came.`);
    let mostPositions = 0;
    for (let [first, last] = [0, 0]; last < times.length; last++) {
      while (times[last]! - times[first]! > 250) first++;
      mostPositions = Math.max(mostPositions, last - first + 1);
    }
    return { cpu, mostPositions };
  });
}
