import { failedSubscriptions, UNKNOWN } from './failed-subscriptions';
import { iterate } from './iterate';
import type { Client, Frame, Listeners, Payload, Sink, SocketClient } from './types';
import { watchSocket } from './watch-socket';

export interface ResumingClientOptions {
  /**
   * Results may have been missed. The subscription is live again when this is called, so a refetch here misses nothing.
   * Without it, the subscription ends with an error that has the code in `extensions.code`. If this throws or rejects,
   * it ends with that.
   */
  onGap?: (gap: { operationName: string | undefined; code: string }) => unknown;
  /**
   * A socket that was silent for one to two of these intervals is pinged, and is replaced if it stays so for another.
   * @default 10_000
   */
  pingIntervalMs?: number;
}

const NOT_RESUMED = {
  code: 'MESSAGES_LOST',
  message: 'This server does not resume the subscription, so results may have been missed. Refetch the current state.',
};

/**
 * Wraps a client of graphql-ws or graphql-sse, so that its subscriptions resume after a lost connection. The server
 * needs `withResume` or `useResume`.
 */
export function createResumingClient<C extends { subscribe: unknown }>(
  plainClient: C,
  options: ResumingClientOptions = {},
): C {
  const client = plainClient as unknown as Client | SocketClient;
  const { onGap, pingIntervalMs = 10_000, ...unknown } = options;
  if (typeof client?.subscribe !== 'function')
    throw new TypeError('Pass what createClient() of graphql-ws or graphql-sse returns.');
  if (Object.keys(unknown).length > 0 || (onGap && typeof onGap !== 'function') || !(pingIntervalMs > 0)) {
    throw new TypeError('The options of createResumingClient are onGap, a function, and pingIntervalMs, above 0.');
  }
  /** The functions that end each subscription that has a cursor. */
  const resumable = new Set<() => void>();
  const failed = failedSubscriptions(!!onGap);
  let connections = 0;
  if ('on' in client) {
    client.on('connected', () => connections++);
    watchSocket(client, Math.min(pingIntervalMs, 2 ** 31 - 1), () => resumable.size > 0);
  }

  const subscribe = (payload: Payload, sink: Sink, on?: Listeners): (() => void) => {
    const state = failed.take(payload);
    let { user } = state;
    // The client serialises this same object again at each reconnect, so updating it updates the request.
    const resume = { after: state.after };
    const request = { ...payload, extensions: { ...payload.extensions, resume } };
    let connection: number | undefined;
    let failures = 0;
    let ended = false;
    let stop: () => void;

    const end = (tell = (): void => void Promise.resolve().then(() => sink.complete())): void => {
      if (ended) return;
      ended = true;
      resumable.delete(leave);
      stop();
      tell();
    };
    const leave = (): void => end();

    const keepCursor = (isUsable = true): void => {
      failed.keep(payload, { after: resume.after, user }, isUsable);
      resume.after = null;
    };

    const next = (frame: Frame): void => {
      if (ended) return;
      const { extensions, ...result } = frame;
      const { resume: resumeData, ...others } = extensions ?? {};
      const isFirst = connection !== connections;
      connection = connections;
      const gap = resumeData ? resumeData.gap : isFirst && resume.after && 'data' in result && NOT_RESUMED;
      if (resumeData || gap) {
        resume.after = resumeData?.cursor ?? UNKNOWN;
        user = resumeData?.user ?? user;
        resumable.add(leave);
      } else if (!('data' in result)) {
        // The server has refused the subscription, for example because a token has expired.
        keepCursor();
      }
      if (gap) {
        const { code, message } = gap;
        if (!onGap) return end(() => sink.error([{ message, extensions: { code } }]));
        const operationName = payload.operationName ?? /subscription\s+(\w+)/.exec(payload.query)?.[1];
        (async () => onGap({ operationName, code }))().catch((cause) => end(() => sink.error(cause)));
      }
      if (!resumeData) sink.next(frame);
      else if (!isEmpty(result)) sink.next(isEmpty(others) ? result : { ...result, extensions: others });
    };

    const error = (cause: unknown): void => {
      if (ended) return;
      const isRetryRequested = (cause as Frame[] | undefined)?.[0]?.extensions?.resume;
      // By default graphql-ws gives up when a connection is refused, whatever its retryAttempts.
      const isRefused = resume.after && (cause as Event | undefined)?.type === 'error';
      if (!isRetryRequested && !isRefused) {
        // If the operation itself failed, the next message may be the cause, and resuming would fail on it again.
        keepCursor(!Array.isArray(cause));
        return end(() => sink.error(cause));
      }
      stop();
      if (Date.now() - startedAt > 10_000) failures = 0;
      const timer = setTimeout(start, Math.min(5000, 100 * 2 ** failures++) * (0.5 + Math.random()));
      resumable.add(leave);
      stop = () => clearTimeout(timer);
    };

    let startedAt: number;
    const start = (): void => {
      startedAt = Date.now();
      connection = undefined;
      const connected = (reconnected: never): void => {
        connection = undefined;
        on?.connected?.(reconnected);
      };
      stop = client.subscribe(request, { next, error, complete: leave }, { ...on, connected });
    };
    start();
    return leave;
  };

  return {
    ...plainClient,
    subscribe,
    iterate: (payload: Payload, on?: Listeners) => iterate((sink) => subscribe(payload, sink, on)),
    dispose() {
      for (const leave of resumable) leave();
      return client.dispose();
    },
  };
}

function isEmpty(fields: object): boolean {
  return Object.keys(fields).length === 0;
}
