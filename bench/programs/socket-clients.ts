// Subscribes on many sockets, each as another user. It counts results without parsing them, so that the server is the limit.
import { on } from 'node:events';
import { WebSocket } from 'ws';
import { childConfig, tellParent } from '../../scripts/child';
import { Counter } from '../support/measure';

/** Wait for so many results; drop all sockets; or bring them back. */
export type Order = { total: number } | 'leave' | 'return';

const { port, sockets, resume } = childConfig<{ port: number; sockets: number; resume?: boolean }>();
const query = 'subscription { order { n type user { id name } text } }';
/** Where `data` lies in a result. A position has `extensions` there. */
const KEY_AT = '{"id":"1","type":"next","payload":{"'.length;
const [DATA] = Buffer.from('d');
const counter = new Counter();
const lastFrames: Buffer[] = [];

function connect(user: number): WebSocket {
  const socket = new WebSocket(`ws://127.0.0.1:${port}`, 'graphql-transport-ws', { skipUTF8Validation: true });
  socket.once('open', () => socket.send(JSON.stringify({ type: 'connection_init', payload: { user } })));
  socket.once('message', () => {
    const after = /"cursor":"([^"]+)"/.exec(String(lastFrames[user]))?.[1] ?? null;
    const payload = resume ? { query, extensions: { resume: { after } } } : { query };
    socket.send(JSON.stringify({ id: '1', type: 'subscribe', payload }));
    socket.on('message', (frame: Buffer) => {
      lastFrames[user] = frame;
      if (frame[KEY_AT] === DATA) counter.add();
    });
  });
  return socket;
}

const connectAll = (): WebSocket[] => Array.from({ length: sockets }, (_, user) => connect(user));
let open = connectAll();

for await (const [order] of on(process, 'message') as AsyncIterable<[Order]>) {
  if (order === 'leave') for (const socket of open) socket.terminate();
  if (order === 'return') open = connectAll();
  await tellParent(typeof order === 'object' ? await counter.reach(order.total) : 0);
}
