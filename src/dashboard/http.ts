import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { isOurError, toError } from '../base/errors';

/** A request that gets this status and message in place of an answer. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly headers: OutgoingHttpHeaders = {},
  ) {
    super(message);
  }
}

export const HEADERS: OutgoingHttpHeaders = {
  'Cache-Control': 'no-store',
  'Content-Security-Policy': "default-src 'none'; frame-ancestors 'none'",
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Referrer-Policy': 'same-origin',
  'X-Content-Type-Options': 'nosniff',
  'X-Frame-Options': 'DENY',
};

export function send(response: ServerResponse, status: number, headers: OutgoingHttpHeaders, body: string): void {
  // Other middleware, such as a timeout, may have answered meanwhile.
  if (response.headersSent) return void response.end();
  response.writeHead(status, { ...HEADERS, ...headers, 'Content-Length': Buffer.byteLength(body) }).end(body);
}

export function sendJson(response: ServerResponse, value: unknown): void {
  send(response, 200, { 'Content-Type': 'application/json; charset=utf-8' }, JSON.stringify(value));
}

export function sendError(response: ServerResponse, error: unknown): void {
  const isInvalid = isOurError(error) && error.code === 'INVALID_ARGUMENT';
  const { status, headers } = error instanceof Refusal ? error : { status: isInvalid ? 400 : 503, headers: {} };
  send(response, status, { ...headers, 'Content-Type': 'text/plain; charset=utf-8' }, toError(error).message);
}

/** Whether a request comes from the dashboard's own page, or from no page at all. */
export function isOwnOrigin({ method, headers }: IncomingMessage): boolean {
  // The browser's own verdict also holds behind a proxy that rewrites Host. It gives none to a plain-HTTP site.
  const site = headers['sec-fetch-site'];
  if (site !== undefined) return site === 'same-origin' || (site === 'none' && method === 'GET');
  if (headers.origin === undefined) return true;
  const host = headers.host ?? headers[':authority'];
  return URL.canParse(headers.origin) && new URL(headers.origin).host === host;
}

/** Ours are `api`, which names a route, and its arguments, such as `api.key`. Other parameters are the application's. */
export function splitUrl({ url = '/' }: IncomingMessage): {
  path: string;
  name: string | null;
  query: URLSearchParams;
} {
  const [path = '', ...rest] = url.split('?');
  const all = new URLSearchParams(rest.join('?'));
  const query = new URLSearchParams();
  for (const [field, value] of all) if (field.startsWith('api.')) query.append(field.slice(4), value);
  return { path, name: all.get('api'), query };
}

/** Under `app.use`, Express takes the mount's path off. So only there can we tell that a path is not ours. */
export function isBelowMount(request: IncomingMessage, path: string): boolean {
  const { originalUrl, route } = request as { originalUrl?: string; route?: unknown };
  return originalUrl !== undefined && route === undefined && path !== '/';
}
