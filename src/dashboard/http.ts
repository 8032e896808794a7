import { isOurError, toError } from '../base/errors';
import type { Exchange, Headers } from './exchange';
import { TIME_HEADER } from './replies';

/** A request that gets this status and message in place of an answer. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly headers: Headers = {},
  ) {
    super(message);
  }
}

export const HEADERS: Headers = {
  'Cache-Control': 'no-store',
  'Content-Security-Policy': "default-src 'none'; frame-ancestors 'none'",
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Referrer-Policy': 'same-origin',
  'X-Content-Type-Options': 'nosniff',
  'X-Frame-Options': 'DENY',
};

export function send(exchange: Exchange, status: number, headers: Headers, body: string): void {
  exchange.send(status, { ...HEADERS, ...headers }, body);
}

export function sendJson(exchange: Exchange, value: unknown, now: number): void {
  const headers = { 'Content-Type': 'application/json; charset=utf-8', [TIME_HEADER]: `${now}` };
  send(exchange, 200, headers, JSON.stringify(value));
}

export function sendError(exchange: Exchange, error: unknown): void {
  const isInvalid = isOurError(error) && error.code === 'INVALID_ARGUMENT';
  const { status, headers } = error instanceof Refusal ? error : { status: isInvalid ? 400 : 503, headers: {} };
  send(exchange, status, { ...headers, 'Content-Type': 'text/plain; charset=utf-8' }, toError(error).message);
}

/** Whether a request comes from the dashboard's own page, or from no page at all. */
export function isOwnOrigin(exchange: Exchange): boolean {
  // The browser's own verdict also holds behind a proxy that rewrites Host. It gives none to a plain-HTTP site.
  const site = exchange.header('sec-fetch-site');
  if (site !== undefined) return site === 'same-origin' || (site === 'none' && exchange.method === 'GET');
  const origin = exchange.header('origin');
  if (origin === undefined) return true;
  return URL.canParse(origin) && new URL(origin).host === exchange.header('host');
}

/** Ours are `api`, which names a route, and its arguments, such as `api.key`. Other parameters are the application's. */
export function routeOf({ url }: Exchange): { name: string | null; query: URLSearchParams } {
  const all = new URLSearchParams(url.split('?').slice(1).join('?'));
  const query = new URLSearchParams();
  for (const [field, value] of all) if (field.startsWith('api.')) query.append(field.slice(4), value);
  return { name: all.get('api'), query };
}
