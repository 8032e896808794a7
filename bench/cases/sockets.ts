import { type Case, type Setting, withDatabase, withPrograms } from '../support/case';

export function socketCases({ standalone, quick }: Setting): Case[] {
  const [sockets, burst] = quick ? [20, 20] : [1000, 200];
  const run = (engine: string) => (): Promise<number> =>
    withDatabase(standalone, (uri) =>
      withPrograms(async (start) => {
        const server = start('socket-server', { uri, engine, sockets });
        const clients = start('socket-clients', { port: await server.next(), sockets });
        await server.next();
        let total = 0;
        const time = async (messages: number): Promise<number> => {
          clients.send({ total: (total += messages * sockets) });
          server.send({ burst: messages });
          const began = await server.next<number>();
          return (await clients.next<number>()) - began;
        };
        await time(burst / 4);
        return (burst * sockets * 1000) / (await time(burst));
      }),
    );
  const result = (id: string, title: string, engine: string): Case => ({
    ...{ id, title, unit: 'results/s' },
    contestants: { ours: run(engine), 'in-memory PubSub': run('memory') },
  });
  return [
    result('sockets', 'GraphQL results to 1,000 sockets', 'ours'),
    result('sockets-shared', 'GraphQL results to 1,000 sockets, shared execution', 'shared'),
  ];
}
