// Subscribes on many sockets, and counts results without parsing them, so that the server is the limit.
import { WebSocket } from 'ws';
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { Counter } from '../support/measure';

const { port, sockets } = childConfig<{ port: number; sockets: number }>();
const query = 'subscription { order { n type user { id name } text } }';
const counter = new Counter();

for (let n = 0; n < sockets; n++) {
  const socket = new WebSocket(`ws://127.0.0.1:${port}`, 'graphql-transport-ws', { skipUTF8Validation: true });
  socket.once('open', () => socket.send(JSON.stringify({ type: 'connection_init' })));
  socket.once('message', () => {
    socket.send(JSON.stringify({ id: '1', type: 'subscribe', payload: { query } }));
    // An error or a completion is far shorter than a result.
    socket.on('message', (data: Buffer) => data.length > 200 && counter.add());
  });
}

for (;;) await tellParent(await counter.reach((await hearParent<{ total: number }>()).total));
