import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { type IncomingMessage, request } from 'node:http';
import { createServer } from 'node:https';
import { type AddressInfo, connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Duplex, pipeline } from 'node:stream';
import { promisify } from 'node:util';

let certificate: Promise<{ key: string; cert: string }> | undefined;

async function makeCertificate() {
  const folder = await mkdtemp(join(tmpdir(), 'tls-'));
  const [key, cert] = [join(folder, 'key.pem'), join(folder, 'cert.pem')];
  try {
    await promisify(execFile)('openssl', [
      ...['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-days', '1', '-keyout', key, '-out', cert],
      ...['-subj', '/CN=127.0.0.1', '-addext', 'subjectAltName=IP:127.0.0.1'],
    ]);
    return { key: await readFile(key, 'utf8'), cert: await readFile(cert, 'utf8') };
  } finally {
    await rm(folder, { recursive: true });
  }
}

/**
 * A reverse proxy on loopback that ends TLS, set up as nginx usually is: it names the upstream in `Host`, adds the
 * `X-Forwarded-` headers, takes `prefix` off each path, and answers 502 while the upstream is away. It needs `openssl`.
 */
export async function startTlsProxy(upstream: string, { prefix = '' } = {}) {
  const { hostname, port, host } = new URL(upstream);
  const { key, cert } = await (certificate ??= makeCertificate());
  const forward = ({ url = '/', headers, socket }: IncomingMessage) => ({
    path: url.slice(prefix.length).replace(/^(?!\/)/, '/'),
    headers: {
      ...{ ...headers, host },
      ...{ 'x-forwarded-host': headers.host, 'x-forwarded-proto': 'https', 'x-forwarded-for': socket.remoteAddress },
    },
  });

  const server = createServer({ key, cert }, (incoming, response) => {
    if (!incoming.url!.startsWith(prefix)) return void response.writeHead(404).end();
    const outgoing = request({ hostname, port, method: incoming.method, agent: false, ...forward(incoming) });
    outgoing.on('response', (answer) => {
      response.writeHead(answer.statusCode!, answer.headers).flushHeaders();
      pipeline(answer, response, () => {});
    });
    outgoing.on('error', () => {
      if (response.headersSent) response.destroy();
      else response.writeHead(502, { 'Content-Type': 'text/html' }).end('<h1>502 Bad Gateway</h1>');
    });
    response.on('close', () => outgoing.destroy());
    incoming.pipe(outgoing);
  });
  server.on('upgrade', (incoming, socket, head) => {
    const { path, headers } = forward(incoming);
    const lines = Object.entries(headers).map(([name, value]) => `${name}: ${String(value)}\r\n`);
    const behind = connect(Number(port), hostname);
    behind.write(`${incoming.method} ${path} HTTP/1.1\r\n${lines.join('')}\r\n`);
    behind.write(head);
    // Being both ends of one pipeline takes more than the ten listeners that Node allows without a warning.
    socket.setMaxListeners(20);
    pipeline(socket, behind, socket, () => behind.destroy());
  });
  // `closeAllConnections` leaves upgraded ones open.
  const sockets = new Set<Duplex>();
  server.on('secureConnection', (socket) => sockets.add(socket.on('close', () => sockets.delete(socket))));
  await once(server.listen(0, '127.0.0.1'), 'listening');

  return {
    url: `https://127.0.0.1:${(server.address() as AddressInfo).port}${prefix}`,
    /** For a Node client that checks the certificate. */
    ca: cert,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
