import { once } from 'node:events';
import type { AddressInfo, Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { WebSocket, WebSocketServer } from 'ws';
import { batchWrites } from '../../../src/graphql';
import { cleanUp, closeLater, failure, range, until } from '../../support/harness';

async function connectPair(perMessageDeflate = false) {
  const server = closeLater(new WebSocketServer({ host: '127.0.0.1', port: 0, perMessageDeflate }));
  batchWrites(server);
  await once(server, 'listening');
  const client = new WebSocket(`ws://127.0.0.1:${(server.address() as AddressInfo).port}`);
  cleanUp(() => client.terminate());
  const received: string[] = [];
  client.on('message', (data: Buffer) => received.push(data.toString()));
  const [[socket, request]] = await Promise.all([once(server, 'connection'), once(client, 'open')]);
  /** As graphql-ws sends. */
  const send = (text: string) =>
    new Promise<void>((resolve, reject) => socket.send(text, (error?: Error) => (error ? reject(error) : resolve())));
  return { client, socket: socket as WebSocket, stream: request.socket as Socket, send, received };
}

it('writes the frames of one turn together, though the sender waits for each', async () => {
  const { stream, send, received } = await connectPair();
  const writes = [jest.spyOn(stream, '_write'), jest.spyOn(stream as any, '_writev')];
  const texts = range(100).map(String);
  for (const text of texts) await send(text);
  await until(() => received.length === 100);
  expect(received).toEqual(texts);
  expect(writes.flatMap((spy) => spy.mock.calls)).toHaveLength(1);
});

it.each([false, true])('holds back a sender whose client does not read (compression: %s)', async (compress) => {
  const { client, socket, send, received } = await connectPair(compress);
  client.pause();
  const text = Buffer.from(crypto.getRandomValues(new Uint8Array(6000))).toString('base64');
  let mostHeld = 0;
  let sent = 0;
  let stalled = false;
  const sending = (async () => {
    for (; !stalled && sent < 20_000; sent++) {
      await send(text);
      mostHeld = Math.max(mostHeld, socket.bufferedAmount);
    }
  })();
  for (let before = -1; sent !== before;) {
    before = sent;
    for (let turn = 0; turn < 200; turn++) await nextTurn();
  }
  stalled = true;
  client.resume();
  await sending;
  await until(() => received.length === sent);
  expect(mostHeld).toBeLessThan(100_000);
});

it('delivers what is queued before a close, and fails a send after it', async () => {
  const { client, socket, send, received } = await connectPair();
  await send('a');
  socket.send('b', { binary: true });
  socket.send('c');
  socket.close(1001);
  const closed = once(client, 'close');
  await expect(send('d')).rejects.toThrow('not open');
  expect((await closed)[0]).toBe(1001);
  expect(received).toEqual(['a', 'b', 'c']);
});

it('refuses anything but a WebSocketServer', () => {
  expect(() => batchWrites({ on() {} })).toThrow(failure('INVALID_ARGUMENT', 'Pass the WebSocketServer'));
});
