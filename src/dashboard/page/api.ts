import { useEffect, useState } from 'preact/hooks';
import { type Reads, TIME_HEADER, type WriteName, type Written } from '../replies';
import { setNow } from './clock';

export type Query = Record<string, string | undefined>;

export interface Reading<T> {
  /** The last answer. It stays through an error. */
  data?: T;
  error?: RequestError;
}

export class RequestError extends Error {
  constructor(
    /** 0 if there was no answer. */
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

const EVERY_MS = 2000;
const DEADLINE_MS = 20_000;

/** How long an action waits for the page to show its effect. */
const REFRESH_MS = 3000;

/** Each makes one part of the page read again. */
const readers = new Set<() => Promise<void>>();

export async function request(api: string, query: Query, init: RequestInit): Promise<Response> {
  // The page's own query goes along, since `authorize` may look for a token there.
  const params = new URLSearchParams(location.search);
  params.set('api', api);
  for (const [name, value] of Object.entries(query)) if (value) params.set(`api.${name}`, value);
  let response: Response;
  try {
    response = await fetch(`${location.origin}${location.pathname}?${params}`, { ...init, redirect: 'manual' });
  } catch {
    throw new RequestError(0, 'The server cannot be reached.');
  }
  const type = response.headers.get('Content-Type') ?? '';
  if (response.ok && type.includes('json')) return response;
  if (response.ok || response.type === 'opaqueredirect')
    throw new RequestError(401, 'The server wants you to sign in. Load the page again.');
  const text = type.startsWith('text/plain') ? await response.text().catch(() => '') : '';
  throw new RequestError(response.status, text.slice(0, 500) || `The server answered with ${response.status}.`);
}

async function call<T>(api: string, query: Query, method: string): Promise<T> {
  const response = await request(api, query, { method, signal: AbortSignal.timeout(DEADLINE_MS) });
  const time = Number(response.headers.get(TIME_HEADER) ?? NaN);
  if (Number.isFinite(time)) setNow(time);
  return (await response.json().catch(() => Promise.reject(new RequestError(0, 'The answer was cut off.')))) as T;
}

/** Ends when the page shows what has come of it. Until then its button would still offer the same action. */
export function write(name: WriteName, query: Query): Promise<Written> {
  return call<Written>(name, query, 'POST')
    .catch((error: RequestError) => {
      // A proxy's error, or none at all, does not say how far the request got.
      if (![0, 502].includes(error.status)) throw error;
      throw new RequestError(error.status, `${error.message} The action may or may not have taken effect.`);
    })
    .finally(readAgain);
}

/** A failure shows in the reads that follow. */
export function recount(): Promise<unknown> {
  return call('recount', {}, 'GET').then(readAgain, readAgain);
}

export function readAgain(): Promise<unknown> {
  const reads = Promise.all([...readers].map((read) => read()));
  return Promise.race([reads, new Promise((resolve) => setTimeout(resolve, REFRESH_MS))]);
}

/** Keeps an answer up to date while the tab is visible. */
export function useRead<Name extends keyof Reads>(
  name: Name,
  query: Query = {},
  everyMs = EVERY_MS,
): Reading<Reads[Name]> {
  const key = name + JSON.stringify(query);
  const [state, setState] = useState<Reading<Reads[Name]> & { key?: string }>({});
  useEffect(() => {
    let timer: number | undefined;
    let latest = 0;
    const read = async (): Promise<void> => {
      clearTimeout(timer);
      const turn = ++latest;
      const outcome: Reading<Reads[Name]> = await call<Reads[Name]>(name, query, 'GET').then(
        (data) => ({ data }),
        (error: RequestError) => ({ error }),
      );
      if (turn !== latest) return;
      // What is gone, or may no longer be seen, must not stay on the screen.
      const keeps = outcome.error && ![401, 403, 404].includes(outcome.error.status);
      setState((before) => ({ key, data: keeps && before.key === key ? before.data : undefined, ...outcome }));
      timer = setTimeout(readIfVisible, outcome.error ? EVERY_MS : everyMs);
    };
    const readIfVisible = (): void => void (document.hidden || read());
    void read();
    readers.add(read);
    document.addEventListener('visibilitychange', readIfVisible);
    return () => {
      latest++;
      clearTimeout(timer);
      readers.delete(read);
      document.removeEventListener('visibilitychange', readIfVisible);
    };
  }, [key]);
  return state.key === key ? state : {};
}
