import type { IncomingMessage } from 'node:http';
import type { Writable } from 'node:stream';
import { describe } from '../../base/checks';
import { invalid } from '../../base/errors';
import { setImmediate } from '../../base/timers';

/** Past this, `send` calls back only when the frame is written, so a slow client still slows its subscriptions. */
const MAX_HELD_BYTES = 64 * 1024;

/** The part of the ws package that we use, declared here so that its types need not be installed. */
interface Socket {
  readonly readyState: number;
  readonly bufferedAmount: number;
  send(data: unknown, ...rest: never[]): void;
}

interface SocketServer {
  on(event: 'connection', listener: (socket: Socket, request: IncomingMessage) => void): unknown;
}

const OPEN = 1;

/**
 * Makes each socket of a ws `WebSocketServer` write the frames of one turn of the event loop in one system call. The
 * callback of `send(data, callback)` then means that the frame is queued, and no longer that it is written.
 */
export function batchWrites(server: SocketServer): void {
  if (typeof (server as { handleUpgrade?: unknown } | undefined)?.handleUpgrade !== 'function') {
    throw invalid(`The argument of batchWrites is ${describe(server)}. Pass the WebSocketServer of the package ws.`);
  }
  let corked: Writable[] = [];
  const flush = (): void => {
    const streams = corked;
    corked = [];
    for (const stream of streams) stream.uncork();
  };

  server.on('connection', (socket, request) => {
    const stream = (request as IncomingMessage | undefined)?.socket;
    if (!stream) return;
    const send = socket.send.bind(socket) as (data: unknown, options?: unknown, callback?: unknown) => void;
    socket.send = (data: unknown, second?: unknown, third?: unknown): void => {
      if (stream.writableCorked === 0) {
        stream.cork();
        if (corked.push(stream) === 1) setImmediate(flush);
      }
      if (typeof second !== 'function' || socket.readyState !== OPEN || socket.bufferedAmount >= MAX_HELD_BYTES) {
        return send(data, second, third);
      }
      send(data);
      // graphql-ws waits for this before it takes the next result, so a later call would leave one frame in each write.
      (second as () => void)();
    };
  });
}
