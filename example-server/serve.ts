import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { MongodbPubSub, Scheduler, WorkQueues } from 'graphql-mongodb-events';
import { MongoClient } from 'mongodb';
import type { Config } from './config';
import { workOnExports } from './exports';
import { serveHttp } from './http';
import { startNotes } from './notes';
import { createSchema } from './schema';
import { serveSockets } from './sockets';
import { startReports } from './worker';

/** Runs the server until `stop` aborts, and then shuts it down. */
export async function serve(config: Config, stop: AbortSignal): Promise<void> {
  // What was opened last is closed first: clients leave, then running work finishes, then the database goes.
  const closers: (() => unknown)[] = [];
  try {
    const client = await connect(config.mongodbUri);
    closers.push(() => client.close());

    const pubsub = new MongodbPubSub({ connectionDb: client.db() }).on('error', log);
    // With a short lease, the jobs of a killed server are soon taken over.
    const queues = new WorkQueues({ pubsub, leaseMs: 5000 }).on('error', log);
    const scheduler = new Scheduler({ pubsub, queues }).on('error', log);
    // This closes the scheduler and the queues too.
    closers.push(() => pubsub.close());
    await pubsub.ready();
    await startReports(pubsub, scheduler, queues);
    const exporter = await workOnExports(queues);
    // Another server can go on with an export, so it is handed back and not waited for.
    closers.push(() => exporter.close({ timeoutMs: 0 }));

    const schema = createSchema(pubsub, scheduler, queues, await startNotes(client.db(), pubsub));
    const server = createServer();
    const apollo = await serveHttp(server, schema, config, { pubsub, scheduler, queues });
    closers.push(() => apollo.stop());
    const url = await listen(server, config);
    const sockets = serveSockets(server, schema, pubsub, config);
    closers.push(() => sockets.dispose());

    await scheduler.start();
    console.log(greeting(url));
    if (!stop.aborted) await once(stop, 'abort');
  } finally {
    for (const close of closers.reverse()) await close();
  }
}

async function connect(uri = 'mongodb://127.0.0.1:27017/example'): Promise<MongoClient> {
  try {
    return await new MongoClient(uri, { serverSelectionTimeoutMS: 5000 }).connect();
  } catch (cause) {
    const reason = (cause as Error).message.replaceAll(uri, 'the address');
    throw new Error(`Cannot connect to MongoDB (${reason}). Check MONGODB_URI, and that the server is running.`, {
      cause,
    });
  }
}

async function listen(server: Server, { host, port }: Config): Promise<string> {
  await once(server.listen(port, host), 'listening').catch((cause: NodeJS.ErrnoException) => {
    throw cause.code === 'EADDRINUSE'
      ? new Error(`Port ${port} is in use. Choose another, as in: PORT=${port + 1} npm start`)
      : new Error(`Cannot listen (${cause.message}). Check HOST and PORT.`);
  });
  return `http://${host.includes(':') ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`;
}

function log(error: Error): void {
  console.error(`${error.name}: ${error.message}`);
}

function greeting(url: string): string {
  return `Ready at ${url}
  Dashboard ${url}/dashboard
  GraphiQL  ${url}/graphiql
  GraphQL   ${url}/graphql (HTTP and WebSocket)

Try these in two GraphiQL windows, or just open the first address:
  subscription { announcement }
  mutation { scheduleTopic(topic: "announcement", payload: "Hello", delayMs: 3000) { key nextRunAt } }

Ctrl-C stops it.`;
}
