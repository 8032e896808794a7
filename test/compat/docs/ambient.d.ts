// What a code block of the docs may use without declaring or importing it.
import type * as library from 'graphql-mongodb-events';
import type { GraphQLSchema } from 'graphql';
import type { ClientSession, Db, MongoClient } from 'mongodb';
import type { WebSocketServer } from 'ws';

declare global {
  const client: MongoClient;
  const db: Db;
  const session: ClientSession;
  const schema: GraphQLSchema;
  const context: () => { userId: string };
  const sockets: WebSocketServer;
  const pubsub: library.MongodbPubSub;
  const scheduler: library.Scheduler;
  const queues: library.WorkQueues;

  const MongodbPubSub: typeof library.MongodbPubSub;
  const Scheduler: typeof library.Scheduler;
  const WorkQueues: typeof library.WorkQueues;
}
