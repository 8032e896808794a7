import { randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { toError } from '../base/errors';
import { Failure } from './errors';

/** Any port, since a tunnel may change it. A page that has rebound its own name to this machine sends that name. */
const LOOPBACK_HOST = /^(127\.0\.0\.1|localhost|\[::1\])(:\d+)?$/i;

type Handler = (request: IncomingMessage, response: ServerResponse) => unknown;

/** Serves `handler` under a random path. A cookie would also go to every other port of this machine. */
export async function serveOnLoopback(port: number, handler: Handler): Promise<{ url: string; close: () => void }> {
  const prefix = `/${randomBytes(24).toString('hex')}`;
  const server = createServer((request, response) => {
    const { url = '', headers } = request;
    response.setHeader('Referrer-Policy', 'same-origin');
    if (!LOOPBACK_HOST.test(headers.host ?? ''))
      return refuse(response, 'Open the dashboard at 127.0.0.1 or localhost.');
    const rest = url.slice(prefix.length);
    if (!isSame(url.slice(0, prefix.length), prefix) || !/^($|[/?])/.test(rest))
      return refuse(response, 'Open the whole address that the command has printed.');
    if (!rest.startsWith('/')) return void response.writeHead(302, { Location: `${prefix}/${rest}` }).end();
    // As Express mounts a handler.
    handler(Object.assign(request, { originalUrl: url, baseUrl: prefix, url: rest }), response);
  });
  await once(server.listen(port, '127.0.0.1'), 'listening').catch((error: unknown) => {
    throw new Failure(`The port ${port} cannot be used (${toError(error).message}).`, 'Pass another --port, or none.');
  });
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}${prefix}/`,
    close: () => server.close().closeAllConnections(),
  };
}

function isSame(given: string, secret: string): boolean {
  return Buffer.byteLength(given) === secret.length && timingSafeEqual(Buffer.from(given), Buffer.from(secret));
}

function refuse(response: ServerResponse, message: string): void {
  response.writeHead(403, { 'Content-Type': 'text/plain; charset=utf-8' }).end(`${message}\n`);
}
