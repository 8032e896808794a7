import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Exchange, Stream } from './exchange';

/** For `node:http` and what is built on it, such as Express. */
export function nodeExchange(request: IncomingMessage, response: ServerResponse): Exchange {
  const { method = '', url = '/', headers } = request;
  return {
    method,
    url,
    header: (name) => (headers[name] ?? (name === 'host' ? headers[':authority'] : undefined))?.toString(),
    send(status, fields, body) {
      // Other middleware, such as a timeout, may have answered meanwhile.
      if (response.headersSent) return void response.end();
      response.writeHead(status, { ...fields, 'Content-Length': Buffer.byteLength(body) }).end(body);
    },
    stream: () => streamOf(response),
  };
}

/** Under `app.use`, Express takes the mount's path off. So only there can we tell that a path is not ours. */
export function isBelowMount(request: IncomingMessage): boolean {
  const { originalUrl, route } = request as { originalUrl?: string; route?: unknown };
  return originalUrl !== undefined && route === undefined && (request.url ?? '/').split('?')[0] !== '/';
}

function streamOf(response: ServerResponse): Stream {
  const { socket } = response;
  const { server } = (socket ?? {}) as { server?: { listening: boolean } };
  // A server that is handed its sockets never listens.
  const wasListening = server?.listening ?? false;
  return {
    // The browser may have left while `authorize` ran, and then no 'close' is to come.
    closed: response.destroyed ? Promise.resolve() : new Promise((resolve) => response.once('close', resolve)),
    get unsentBytes() {
      return response.writableLength;
    },
    get isHostClosing() {
      return wasListening && !server!.listening;
    },
    start: (headers) => void response.writeHead(200, headers),
    write: (text) => void response.write(text),
    // Kept alive, the connection would hold up a server that is closing.
    end: () => void response.end(() => socket?.end()),
    destroy: () => void response.destroy(),
  };
}
