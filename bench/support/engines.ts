import { type Db, MongoClient } from 'mongodb';
import { load } from './builds';
import type { Payload } from './measure';

export interface EngineConfig {
  engine: 'ours' | 'release' | 'redis' | 'old' | 'bare' | 'bare-single';
  uri: string;
  redisPort: number;
  channelBytes: number;
  transport?: 'capped' | 'change-stream' | undefined;
}

export interface Engine {
  publish(topic: string, payload: Payload): Promise<unknown>;
  subscribe(topic: string, onMessage: (payload: Payload) => void): Promise<unknown>;
}

/** Each engine at its best settings. */
export async function openEngine({ engine, uri, redisPort, channelBytes, transport }: EngineConfig): Promise<Engine> {
  if (engine === 'ours' || engine === 'release') {
    const { MongodbPubSub } = await load(engine === 'release');
    const pubsub = new MongodbPubSub({ uri, transport, channelOptions: { size: channelBytes } });
    await pubsub.ready();
    return pubsub;
  }
  if (engine === 'redis') {
    const [{ RedisPubSub }, { Redis }] = await Promise.all([import('graphql-redis-subscriptions'), import('ioredis')]);
    const connect = (): InstanceType<typeof Redis> =>
      new Redis({ host: '127.0.0.1', port: redisPort, enableAutoPipelining: true });
    return new RedisPubSub({ publisher: connect(), subscriber: connect() });
  }
  if (engine === 'old') {
    const [old, driver] = await Promise.all([import('graphql-mongodb-subscriptions'), import('mongodb5')]);
    const connectionDb = (await driver.MongoClient.connect(uri)).db() as never;
    return new Promise((resolve) => {
      // It loses messages whose ids sort below its starting point's, which can happen within the same second.
      const connectionListener = (): void => void setTimeout(resolve, 1100, pubsub);
      const pubsub: Engine = new old.MongodbPubSub({
        connectionDb,
        connectionListener,
        channelOptions: { size: channelBytes } as never,
      });
    });
  }
  return bareDriver((await MongoClient.connect(uri)).db(), channelBytes, engine === 'bare');
}

/** The driver with no checks and no recovery: packed group commit, or one insert for each message. */
async function bareDriver(db: Db, size: number, packs: boolean): Promise<Engine> {
  const channel = db.collection<{ topics: string[]; payloads: Payload[] }>('mubsub');
  if (!(await db.listCollections({ name: 'mubsub' }).hasNext())) {
    await db.createCollection('mubsub', { capped: true, size });
    await channel.insertOne({ topics: [], payloads: [] });
  }
  const waiting: { topic: string; payload: Payload; resolve: () => void }[] = [];
  let writing = false;
  const drain = async (): Promise<void> => {
    writing = true;
    do {
      await new Promise((resolve) => process.nextTick(resolve));
      const batch = waiting.splice(0, String(waiting[0]!.payload.text).length > 1000 ? 50 : 1000);
      // A write on one topic names it once.
      const topics = (batch.every(({ topic }) => topic === batch[0]!.topic) ? [batch[0]!] : batch).map(
        ({ topic }) => topic,
      );
      await channel.insertOne({ topics, payloads: batch.map(({ payload }) => payload) });
      for (const { resolve } of batch) resolve();
    } while (waiting.length > 0);
    writing = false;
  };
  const listeners = new Map<string, (payload: Payload) => void>();
  const tail = async (): Promise<void> => {
    for await (const { topics, payloads } of channel.find({}, { tailable: true, awaitData: true }))
      payloads.forEach((payload, index) => listeners.get(topics[index] ?? topics[0]!)?.(payload));
  };
  return {
    subscribe: async (topic, onMessage) => void (listeners.set(topic, onMessage).size === 1 && tail()),
    publish: (topic, payload) =>
      packs
        ? new Promise<void>((resolve) => void (waiting.push({ topic, payload, resolve }), writing || drain()))
        : channel.insertOne({ topics: [topic], payloads: [payload] }),
  };
}
