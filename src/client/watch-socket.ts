import type { Socket, SocketClient } from './types';

/**
 * A browser does not notice a socket that has gone silent, as in a tunnel. While `isNeeded`, this pings a socket that
 * was quiet for an interval, and has the client reconnect if the next one is quiet too.
 */
export function watchSocket(client: SocketClient, intervalMs: number, isNeeded: () => boolean): void {
  let socket: Socket | undefined;
  let timer: ReturnType<typeof setInterval> | undefined;
  // Count ticks, not elapsed time, because a background tab or a sleeping laptop delays timers.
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
    // An abandoned socket may come back to life, and its frames would mix with those of the new one.
    socket.onmessage = null;
    // A handshake can hang too. But ending a socket of the ws package then throws an error that nobody can catch.
    if (!socket.terminate) start();
  });
}
