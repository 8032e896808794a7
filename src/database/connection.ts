import { type EventEmitter, once } from 'node:events';
import { type Db, MongoClient } from 'mongodb';
import { describe } from '../base/checks';
import { invalid } from '../base/errors';
import { transient } from './driver-errors';

export const DEFAULT_URI = 'mongodb://127.0.0.1:27017';
const MONGOOSE_WAIT_MS = 4000;
const MONGOOSE_CONNECTING = 2;

/** A driver `Db`, from any copy of driver 6 or 7, or a Mongoose connection. */
export type DbHandle = { databaseName: string; collection: unknown } | { readyState: number; getClient: unknown };

/** Provides the `Db`. `ownClient` is set if we opened the client and must close it. */
export interface Connection {
  db(signal: AbortSignal): Promise<Db>;
  /** The client that it uses now, if there is one. Mongoose makes a new one each time that it connects. */
  client(): MongoClient | undefined;
  ownClient?: MongoClient;
}

export function connectionFor({ connectionDb, uri }: { connectionDb?: unknown; uri?: unknown }): Connection {
  if (connectionDb == null) return ownConnection(uri ?? (process.env.MONGODB_URI || DEFAULT_URI));
  if (uri != null) throw invalid('connectionDb and uri are both set. Pass one of them.');

  const has = (method: string): boolean => typeof (connectionDb as Record<string, unknown>)[method] === 'function';
  if (has('getClient') && has('once')) return mongooseConnection(connectionDb as EventEmitter);
  if (has('collection') && has('command'))
    return { db: async () => connectionDb as Db, client: () => (connectionDb as Db).client };

  if (has('db') && has('connect')) throw invalid("connectionDb is a MongoClient. Pass client.db('name') instead.");
  if (has('createConnection')) throw invalid('connectionDb is Mongoose itself. Pass mongoose.connection instead.');
  if (has('insertOne')) throw invalid('connectionDb is a collection. Pass its Db, and its name as channelName.');
  if (has('then')) throw invalid('connectionDb is a promise. Await it, and pass the Db.');
  if (typeof connectionDb === 'string') throw invalid('connectionDb is a string. Pass a connection string as uri.');
  throw invalid(`connectionDb is ${describe(connectionDb)}. Pass client.db('name') or a Mongoose connection.`);
}

function ownConnection(uri: unknown): Connection {
  let client: MongoClient;
  try {
    client = new MongoClient(uri as string);
  } catch {
    // The driver's message can quote the string, password included.
    throw invalid(
      'uri (or MONGODB_URI) is not a valid connection string. Use mongodb://user:password@host:port/database, ' +
        'with special characters in the password percent-encoded.',
    );
  }
  return { db: async () => client.db(), client: () => client, ownClient: client };
}

function mongooseConnection(connection: EventEmitter & { db?: Db; readyState?: number }): Connection {
  // While Mongoose reconnects, `db` still belongs to the client that it has closed.
  const current = (): Db | undefined => (connection.readyState === MONGOOSE_CONNECTING ? undefined : connection.db);
  return {
    client: () => current()?.client,
    async db(closing) {
      if (current()) return connection.db!;
      const signal = AbortSignal.any([closing, AbortSignal.timeout(MONGOOSE_WAIT_MS)]);
      await once(connection, 'open', { signal }).catch(() => {
        throw transient('the Mongoose connection is not open; call mongoose.connect()');
      });
      return connection.db!;
    },
  };
}
