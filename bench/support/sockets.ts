import type { Child } from '../../scripts/child';
import type { Order } from '../programs/socket-clients';
import type { ServerSetting } from '../programs/socket-server';
import { withDatabase, withPrograms } from './case';

export interface Sockets {
  uri: string;
  /** Publishes so many messages, and resolves with the time at which that began. */
  burst(messages: number): Promise<number>;
  tell<T = number>(order: Order): Promise<T>;
}

/** Runs `work` once a server has a subscription on each of so many sockets, from another process. */
export function withSockets<T>(
  database: string,
  sockets: number,
  setting: ServerSetting,
  work: (sockets: Sockets) => Promise<T>,
): Promise<T> {
  const ask = <R>(child: Child, request: string | object): Promise<R> => {
    child.send(request);
    return child.next<R>();
  };
  return withDatabase(database, (uri) =>
    withPrograms(async (start) => {
      const server = start('socket-server', { uri, sockets, ...setting });
      const clients = start('socket-clients', { port: await server.next(), sockets, resume: setting.resume });
      await server.next();
      return work({
        uri,
        burst: (burst) => ask(server, { burst }),
        tell: (order) => ask(clients, order),
      });
    }),
  );
}
