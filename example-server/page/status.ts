// Whether what the page shows is current. The badge, the lists and the notices all take it from here.
import type { ConnectionState } from './connection';

const POLL_MS = 2000;

export type Status = ConnectionState | 'no-database';

const REASONS: Partial<Record<Status, string>> = {
  reconnecting: 'the server is not reachable',
  offline: 'this page is offline',
  locked: 'the server needs its token',
  'no-database': 'the server cannot reach its database',
};

const listeners: (() => void)[] = [];
let socket: ConnectionState = 'connecting';
let hasDatabase = true;

export function status(): Status {
  return !hasDatabase && (socket === 'live' || socket === 'catching-up') ? 'no-database' : socket;
}

/** Why subscriptions deliver nothing now, as a clause. */
export function trouble(): string | undefined {
  return REASONS[status()];
}

export function onStatus(listener: () => void): void {
  listeners.push(listener);
}

export function setSocketState(state: ConnectionState): void {
  change(() => (socket = state));
}

/** The socket stays open while the database is away, so the page has to ask. */
export function watchHealth(): void {
  poll(async () => {
    const health = await fetch('/health')
      .then((response) => response.json() as Promise<{ status: string }>)
      .catch(() => undefined);
    // With no answer the server itself is away, which the socket reports.
    if (health) change(() => (hasDatabase = health.status === 'ok'));
  });
}

/** Calls `read` now and every few seconds, one call at a time. A hidden tab asks nothing. */
export function poll(read: () => Promise<unknown>): void {
  void (async () => {
    for (;;) {
      if (document.hidden) await new Promise((wake) => addEventListener('visibilitychange', wake, { once: true }));
      await read();
      await new Promise((wake) => setTimeout(wake, POLL_MS));
    }
  })();
}

function change(apply: () => void): void {
  const before = status();
  apply();
  if (status() !== before) for (const listener of listeners) listener();
}
