import type { Socket, SocketClient } from './types';

/**
 * A browser does not notice a socket that has gone silent, as in a tunnel. While `isNeeded`, this pings a socket that
 * was quiet for an interval, and has the client reconnect if the next one is quiet too.
 */
export function watchSocket(client: SocketClient, intervalMs: number, isNeeded: () => boolean): void {
  let socket: Socket | undefined;
  let timer: ReturnType<typeof setInterval> | undefined;
  // Counted and not timed, because a background tab or a sleeping laptop holds timers back.
  let quietTicks = 0;
  const tick = (): void => {
    if (!isNeeded()) quietTicks = 0;
    else if (++quietTicks > 2) client.terminate();
    else if (quietTicks === 2 && socket!.readyState === 1) socket!.send('{"type":"ping"}');
  };
  const stop = (): void => clearInterval(timer);

  const start = (): void => {
    stop();
    quietTicks = 0;
    timer = setInterval(tick, intervalMs);
  };

  client.on('opened', (opened: Socket) => {
    socket = opened;
    start();
  });
  client.on('message', () => (quietTicks = 0));
  client.on('closed', stop);
  client.on('connecting', () => {
    if (!socket) return;
    // A socket that was given up may thaw, and its frames would mix with those of the next.
    socket.onmessage = null;
    // A handshake can hang too. But a socket of Node's package ws, if it is ended then, throws where nobody can catch it.
    if (!socket.terminate) start();
  });
}
