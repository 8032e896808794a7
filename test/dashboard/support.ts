import { once } from 'node:events';
import { createServer, type IncomingMessage, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Db } from 'mongodb';
import { type PubSubMongoDbOptions, Scheduler, WorkQueues } from '../../src';
import { createDashboard, type DashboardAccess } from '../../src/dashboard';
import { cleanUp, freshDb, open } from '../support/harness';

export async function listen(listener: RequestListener) {
  const server = createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  cleanUp(() => server.close().closeAllConnections());
  return { server, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}` };
}

/** The header `access` decides, and is 'write' if it is left out. */
export function byHeader({ headers: { access = 'write' } }: IncomingMessage) {
  return access !== 'none' && (access as DashboardAccess);
}

export function system(db: Db = freshDb(), options?: PubSubMongoDbOptions) {
  const pubsub = open(db, options).on('error', () => {});
  const queues = new WorkQueues({ pubsub }).on('error', () => {});
  return { pubsub, queues, scheduler: new Scheduler({ pubsub, queues }).on('error', () => {}) };
}

export function client(url: string) {
  const ask = (api: string, query: Record<string, string> = {}, init?: RequestInit) => {
    const params = new URLSearchParams({ api });
    for (const [name, value] of Object.entries(query)) params.set(`api.${name}`, value);
    return fetch(`${url}?${params.toString()}`, init);
  };
  const json = async (reply: Promise<Response>): Promise<any> => {
    const response = await reply;
    if (!response.ok) throw new Error(`${response.status} ${await response.text()}`);
    return response.json();
  };
  return {
    ask,
    get: (api: string, query?: Record<string, string>) => json(ask(api, query)),
    post: (api: string, query?: Record<string, string>) => json(ask(api, query, { method: 'POST' })),
  };
}

export async function serve(db: Db = freshDb(), options?: PubSubMongoDbOptions) {
  const parts = system(db, options);
  const { server, url } = await listen(createDashboard({ ...parts, authorize: byHeader }));
  return { db, server, url, ...parts, ...client(url) };
}
