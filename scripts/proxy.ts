import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

interface Link {
  client: Socket;
  server: Socket;
  /** A half-open link: both ends think that it is alive, and nothing passes. */
  dead: boolean;
}

/**
 * A TCP proxy on loopback that breaks connections on demand. It speaks just enough SOCKS5 for the driver, so that a
 * client reaches every member of a replica set through it. It connects to loopback only.
 */
export class FaultProxy {
  readonly #links = new Set<Link>();
  readonly #server = createServer(
    { noDelay: true },
    (client) => void this.#accept(client).catch(() => client.destroy()),
  );
  #refusing = false;
  #holding = false;
  /** What each direction adds to a round trip. */
  latencyMs = 0;
  #delay: { text: string; caught: (send: () => Promise<void>) => void } | undefined;
  #trap: { text: string; sprung: () => void } | undefined;

  private constructor(private readonly target?: () => number) {}

  /** With `target` it speaks no SOCKS5, and passes each connection to the port that this returns. */
  static async start(target?: () => number): Promise<FaultProxy> {
    const proxy = new FaultProxy(target);
    await once(proxy.#server.listen(0, '127.0.0.1'), 'listening');
    return proxy;
  }

  get port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  /** The connection string that leads to the same servers through the proxy. */
  route(uri: string): string {
    return `${uri}&proxyHost=127.0.0.1&proxyPort=${this.port}`;
  }

  /** Closes every connection. With `refuse`, new ones fail too until `restore`. */
  cut({ refuse = false } = {}): void {
    this.#refusing = refuse;
    for (const { client } of this.#links) client.destroy();
  }

  /** The present connections go silent for good, without closing. */
  halfOpen(): void {
    for (const link of this.#links) link.dead = true;
  }

  /** Keeps the servers' replies back until `restore`. */
  hold(): void {
    this.#holding = true;
    for (const { server } of this.#links) server.pause();
  }

  restore(): void {
    this.#refusing = this.#holding = false;
    for (const { server } of this.#links) server.resume();
  }

  /** Lets the next request that contains `text` through, and loses its reply. Resolves when that has happened. */
  loseReplyTo(text: string): Promise<void> {
    return new Promise((sprung) => (this.#trap = { text, sprung }));
  }

  /** Keeps back the next request that contains `text`. Resolves with a function that sends it on, and awaits its reply. */
  delayRequest(text: string): Promise<() => Promise<void>> {
    return new Promise((caught) => (this.#delay = { text, caught }));
  }

  async stop(): Promise<void> {
    this.cut({ refuse: true });
    // A request that is still kept back has outlived its client.
    for (const { server } of this.#links) server.destroy();
    await once(this.#server.close(), 'close');
  }

  #pass(data: Buffer, to: Socket): void {
    if (this.latencyMs === 0) to.write(data);
    else setTimeout(() => to.destroyed || to.write(data), this.latencyMs);
  }

  async #accept(client: Socket): Promise<void> {
    client.on('error', () => client.destroy());
    const port = this.target?.() ?? (await readSocksPort(client));
    if (this.#refusing) throw new Error('refused');
    const server = connect({ host: '127.0.0.1', port, noDelay: true });
    await once(server, 'connect');
    if (!this.target) client.write(Buffer.from([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]));

    const link: Link = { client, server, dead: false };
    let sprung: (() => void) | undefined;
    const close = (): void => {
      client.destroy();
      server.destroy();
      this.#links.delete(link);
    };
    this.#links.add(link);
    client.on('close', close).on('data', (data: Buffer) => {
      if (this.#delay && data.includes(this.#delay.text)) {
        // The client may give the connection up, as a network's buffers would not.
        client.off('close', close);
        this.#delay.caught(async () => {
          server.write(data);
          await once(server, 'data');
          close();
        });
        return void (this.#delay = undefined);
      }
      if (this.#trap && data.includes(this.#trap.text)) {
        sprung = this.#trap.sprung;
        this.#trap = undefined;
      }
      if (!link.dead) this.#pass(data, server);
    });
    server.on('error', close).on('close', close);
    server.on('data', (data: Buffer) => {
      if (sprung) {
        close();
        sprung();
      } else if (!link.dead) {
        this.#pass(data, client);
      }
    });
    if (this.#holding) server.pause();
    if (client.destroyed || this.#refusing) close();
  }
}

async function readSocksPort(client: Socket): Promise<number> {
  await once(client, 'data');
  client.write(Buffer.from([5, 0]));
  const [request] = (await once(client, 'data')) as [Buffer];
  return request.readUInt16BE(request.length - 2);
}
