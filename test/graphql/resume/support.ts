import { makeExecutableSchema } from '@graphql-tools/schema';
import { createClient } from 'graphql-ws';
import type { Db } from 'mongodb';
import { WebSocket } from 'ws';
import { FaultProxy } from '../../../scripts/proxy';
import type { MongodbPubSub } from '../../../src';
import { createResumingClient } from '../../../src/client';
import { withResume } from '../../../src/graphql';
import { cleanUp, freshDb, open, STANDALONE, stopLater, until } from '../../support/harness';
import { connectTo, listen } from '../sockets';

export const QUERY = 'subscription Feed ($room: String, $after: String) { feed(room: $room, after: $after) }';

export type Resolver = (pubsub: MongodbPubSub, args: any, context: any) => unknown;

export interface Setting {
  resolver?: Resolver;
  /** Of MongodbPubSub, of graphql-ws and of withResume. With `resume: false` the server has none. */
  pubsub?: object;
  server?: object;
  resume?: object | false;
  prepare?: (server: any) => void;
}

export function schemaOf(pubsub: MongodbPubSub, resolver: Resolver = () => pubsub.asyncIterator('t')) {
  const subscribe = (_: unknown, args: any, context: any) => resolver(pubsub, args, context);
  return makeExecutableSchema({
    typeDefs: 'scalar JSON type Query { ok: Boolean } type Subscription { feed(room: String, after: String): JSON }',
    resolvers: { Query: { ok: () => true }, Subscription: { feed: { subscribe, resolve: (event: unknown) => event } } },
  });
}

/** A server with an instance of its own, as another process would have. */
export async function serve(db: Db, setting: Setting = {}) {
  const pubsub = open(db, setting.pubsub).on('gap', () => {});
  const options = { schema: schemaOf(pubsub, setting.resolver), ...setting.server };
  const resume = { pubsub, identify: ({ user }: any) => user, ...setting.resume };
  const url = await listen(setting.resume === false ? options : withResume(options, resume), setting.prepare);
  return { pubsub, url, port: Number(new URL(url).port) };
}

export const isPosition = (frame: any) => Object.keys(frame).join() === 'extensions';

/** The package ws throws if it is ended while it connects, as graphql-ws has taken its listener away by then. */
class Socket extends WebSocket {
  constructor(url: string, protocol: string) {
    super(url, protocol);
    this.on('error', () => {});
  }
}

/** A resuming client whose socket leads through a proxy to `route.port`. `onGap: null` gives it none. */
export async function resumingClient(
  port: number,
  options: any = {},
  clientOptions: object = {},
  wrap = createResumingClient,
) {
  const route = { port };
  const proxy = stopLater(await FaultProxy.start(() => route.port));
  const gaps: any[] = [];
  const frames: any[] = [];
  let gate = Promise.resolve();
  const plain = createClient({
    url: `ws://127.0.0.1:${proxy.port}/graphql`,
    webSocketImpl: Socket,
    retryAttempts: Infinity,
    retryWait: () => gate,
    on: { message: (message) => message.type === 'next' && frames.push(message.payload) },
    ...clientOptions,
  });
  const client = wrap(plain, { onGap: (gap) => gaps.push(gap), ...options });
  cleanUp(() => Promise.resolve(client.dispose()).catch(() => {}));

  /** Drops the socket, and lets the client come back when `meanwhile` is done. */
  const offline = async (meanwhile: () => unknown) => {
    let release!: () => void;
    gate = new Promise((resolve) => (release = resolve));
    client.terminate();
    await meanwhile();
    release();
  };
  const positions = () => frames.filter(isPosition).length;
  return { client, plain, route, proxy, gaps, frames, offline, positions };
}

/** Subscribes, and collects the values of `feed`. */
export function follow(client: any, variables?: object, onValue?: (value: any) => void) {
  const feed = {
    values: [] as any[],
    results: [] as any[],
    errors: [] as any[],
    completed: false,
    /** All values before `last`, once that has come. */
    async before(last: unknown = 'last') {
      await until(() => feed.values.includes(last) || feed.errors.length > 0);
      expect(feed.errors).toEqual([]);
      return feed.values.slice(0, feed.values.indexOf(last));
    },
    has: (count: number) => until(() => feed.values.length >= count),
    stop: client.subscribe(
      { query: QUERY, variables },
      {
        next(result: any) {
          feed.results.push(result);
          feed.values.push(result.data?.feed);
          onValue?.(result.data?.feed);
        },
        error: (error: unknown) => feed.errors.push(error),
        complete: () => (feed.completed = true),
      },
    ),
  };
  return feed;
}

/** A server, a publisher elsewhere, and a client. */
export async function setUp(setting: Setting & { uri?: string; client?: object } = {}) {
  const db = freshDb(setting.uri ?? STANDALONE);
  const server = await serve(db, setting);
  const publisher = open(db, setting.pubsub);
  const remote = await resumingClient(server.port, setting.client);
  /** One document for each value. */
  const publish = async (values: unknown[], topic = 't') => {
    for (const value of values) await publisher.publish(topic, value);
  };
  /** Resolves once the subscription has its first position. */
  const subscribe = async (variables?: object, onValue?: (value: any) => void) => {
    const before = remote.positions();
    const feed = follow(remote.client, variables, onValue);
    await until(() => remote.positions() > before);
    return feed;
  };
  return { db, server, publisher, publish, subscribe, ...remote };
}

/** The frames of a stock client that sends `resume` by hand, and lastly `{ failed }` or `{ completed }`. */
export function rawFrames(url: string, resume: unknown, { user, ...payload }: any = {}) {
  const frames: any[] = [];
  connectTo(url, { user }).subscribe(
    { query: QUERY, extensions: { resume }, ...payload },
    {
      next: (frame) => frames.push(frame),
      error: (failed) => frames.push({ failed }),
      complete: () => frames.push({ completed: true }),
    },
  );
  return frames;
}

export const cursorOf = (frame: any): string => frame.extensions.resume.cursor;
