import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { type Config, isLoopback } from './config';

/** Whether a request comes from this server's own page, or from no page at all. */
export function isOwnOrigin({ headers }: IncomingMessage, { apiToken }: Config): boolean {
  const { host, origin } = headers;
  // A foreign site can point its own name at 127.0.0.1. With no token, the name is all that gives it away.
  if (!apiToken && !isLoopback(URL.parse(`http://${host}`)?.hostname ?? '')) return false;
  if (origin === undefined) return true;
  // A reverse proxy puts the name that the browser used into this header, which no page can add to a foreign request.
  const forwarded =
    apiToken &&
    String(headers['x-forwarded-host'] ?? '')
      .split(',')[0]!
      .trim();
  const originHost = URL.parse(origin)?.host;
  return !!originHost && (originHost === host || originHost === forwarded);
}

export function hasToken(authorization: unknown, { apiToken }: Config): boolean {
  if (!apiToken) return true;
  const given = typeof authorization === 'string' ? /^Bearer (.+)$/i.exec(authorization)?.[1] : undefined;
  return given !== undefined && timingSafeEqual(digest(given), digest(apiToken));
}

function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}
