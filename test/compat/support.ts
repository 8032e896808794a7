import { createClient } from 'graphql-ws';
import type { Db } from '../../node_modules/mongodb';
import WebSocket from 'ws';
import { Child } from '../../scripts/child';
import { cleanUp, STANDALONE, uriOf } from '../support/harness';

/** Starts a program of children/ on the database. */
export function start(name: string, db: Db, config: object = {}) {
  const child = new Child(`test/compat/children/${name}.ts`, { uri: uriOf(STANDALONE, db), ...config });
  cleanUp(() => child.kill());
  return child;
}

export async function ask<T = any>(child: Child, request: string | object): Promise<T> {
  child.send(request);
  return child.next<T>();
}

export async function post(url: string, query: string): Promise<any> {
  const headers = { 'content-type': 'application/json' };
  return (await fetch(url, { method: 'POST', headers, body: JSON.stringify({ query }) })).json();
}

export function subscribeBySocket(url: string, query: string): AsyncIterableIterator<any> {
  const client = createClient({ url: url.replace('http', 'ws'), webSocketImpl: WebSocket, retryAttempts: 0 });
  cleanUp(() => client.dispose());
  return client.iterate({ query });
}

export async function subscribeBySse(url: string, query: string) {
  const controller = new AbortController();
  const leave = () => controller.abort();
  cleanUp(leave);
  const request = { headers: { accept: 'text/event-stream' }, signal: controller.signal };
  const response = await fetch(`${url}?query=${encodeURIComponent(query)}`, request);
  async function* read(): AsyncGenerator<any> {
    let rest = '';
    for await (const text of response.body!.pipeThrough(new TextDecoderStream())) {
      const lines = (rest + text).split('\n');
      rest = lines.pop()!;
      for (const line of lines) if (line.startsWith('data: ')) yield JSON.parse(line.slice(6));
    }
  }
  return { results: read(), leave };
}
