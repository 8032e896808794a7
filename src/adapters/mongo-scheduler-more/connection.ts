import { type AuthMechanism, MongoClient } from 'mongodb';
import { settleWithin } from '../../base/async';
import { checkCollectionName, checkText, describe, optional } from '../../base/checks';
import { invalid } from '../../base/errors';
import type { DbHandle } from '../../database/connection';
import type { Connection, ConnectionOptions } from './types';

const CLOSE_DEADLINE_MS = 2000;

export interface Target {
  connectionDb: DbHandle;
  /** The collection of mongo-scheduler-more. */
  oldName: string;
  /** What our collections' names start with. */
  channelName: string;
  /** Closes the client, if it is ours. */
  close(): Promise<void>;
}

export function targetOf(connection: Connection, options: ConnectionOptions): Target {
  if (typeof options !== 'object' || options === null) {
    throw invalid(`The options are ${describe(options)}. Pass an object, or leave them out.`);
  }
  const oldName =
    optional(checkCollectionName, 'schedulerCollectionName', options.schedulerCollectionName) ?? 'scheduled_events';
  const names = { oldName, channelName: `${oldName}_v2` };
  if (typeof connection === 'object' && connection !== null) {
    return { ...names, connectionDb: connection, close: async () => {} };
  }
  if (typeof connection !== 'string') {
    throw invalid(
      `The connection is ${describe(connection)}. Pass a connection string, a Mongoose connection or a Db.`,
    );
  }
  const dbname = optional(checkText, 'dbname', options.dbname);
  const client = clientOf(connection, options);
  return { ...names, connectionDb: client.db(dbname), close: () => settleWithin(client.close(), CLOSE_DEADLINE_MS) };
}

function clientOf(uri: string, { auth, authMechanism }: ConnectionOptions): MongoClient {
  try {
    return new MongoClient(uri, {
      ...(auth && { auth: { username: auth.username ?? auth.user, password: auth.password } }),
      ...(authMechanism && { authMechanism: authMechanism as AuthMechanism }),
    });
  } catch {
    // The driver's message can quote the string, password included.
    throw invalid(
      'The connection string, auth or authMechanism is not valid. Use mongodb://user:password@host:port/database, ' +
        'with special characters in the password percent-encoded.',
    );
  }
}
