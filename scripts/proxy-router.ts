import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { BSON, type Document, type Long, ObjectId } from 'mongodb';

const OP_REPLY = 1;
const OP_QUERY = 2004;
const OP_MSG = 2013;
const HEADER_BYTES = 16;
/** What a router makes of any trouble with the server behind it. */
const UNREACHABLE = { ok: 0, code: 6, codeName: 'HostUnreachable', errmsg: 'The shard has no primary.' };
const NOT_PRIMARY = [91, 189, 10107, 11600, 11602, 13435, 13436];
const MEMBER_FIELDS = /^(set(Name|Version)|hosts|primary|secondary|me|electionId|lastWrite|topologyVersion)$/;

export interface RouterOptions {
  /** The loopback port of the server that takes writes. It is asked again after a failure, and after `forget`. */
  findPrimary(): number | Promise<number>;
  /** Sees each command first. What it returns is the reply, and the server is then not asked. */
  intercept?(command: Document): Document | undefined;
  /** How far its clock is ahead of the server's, asked for each `hello`. */
  skewMs?(): number;
}

/**
 * Stands in for mongos, which hides elections: it answers `hello` as one, sends each command to the primary, and each
 * `getMore` to the member that has the cursor. It connects to loopback only.
 */
export class RouterProxy {
  readonly #clients = new Set<Socket>();
  readonly #server = createServer({ noDelay: true }, (client) => void this.#serve(client));
  readonly #cursorPorts = new Map<string, number>();
  readonly #serviceId = new ObjectId();
  #primary: number | Promise<number> | undefined;

  private constructor(private readonly options: RouterOptions) {}

  static async start(options: RouterOptions): Promise<RouterProxy> {
    const proxy = new RouterProxy(options);
    await once(proxy.#server.listen(0, '127.0.0.1'), 'listening');
    return proxy;
  }

  get uri(): string {
    return `mongodb://127.0.0.1:${(this.#server.address() as AddressInfo).port}/?appName=routed`;
  }

  forget(): void {
    this.#primary = undefined;
  }

  async stop(): Promise<void> {
    for (const client of this.#clients) client.destroy();
    await once(this.#server.close(), 'close');
  }

  async #serve(client: Socket): Promise<void> {
    const links = new Links();
    this.#clients.add(client);
    client.on('close', () => {
      this.#clients.delete(client);
      links.close();
    });
    try {
      for await (const request of framesOf(client)) {
        const command = bodyOf(request);
        const isHello = /^(hello|ismaster)$/i.test(Object.keys(command)[0]!);
        const reply =
          this.options.intercept?.(command) ??
          (isHello ? await this.#hello(command, links) : await this.#forward(request, command, links));
        // The driver's farewell wants no reply.
        if (!wantsNoReply(request)) client.write(frame(reply, request));
      }
    } catch {
      client.destroy();
    }
    links.close();
  }

  async #hello({ loadBalanced }: Document, links: Links): Promise<Document> {
    const command = { hello: 1, $db: 'admin' };
    let member: Document;
    do member = await this.#forward(frame(command), command, links);
    while (member === UNREACHABLE && !links.closed);
    return {
      ...Object.fromEntries(Object.entries(member).filter(([field]) => !MEMBER_FIELDS.test(field))),
      ...{ msg: 'isdbgrid', ismaster: true, isWritablePrimary: true },
      ...(loadBalanced ? { serviceId: this.#serviceId } : {}),
      localTime: new Date((member.localTime as Date).getTime() + (this.options.skewMs?.() ?? 0)),
    };
  }

  async #forward(request: Buffer, command: Document, links: Links): Promise<Document> {
    if (wantsNoReply(request)) return {};
    const owner = this.#cursorPorts.get(String(command.getMore ?? (command.cursors as Long[] | undefined)?.[0]));
    const port = owner ?? (await (this.#primary ??= this.options.findPrimary()));
    const reply = await links.ask(port, request).then(bodyOf, () => UNREACHABLE as Document);
    if (reply === UNREACHABLE || NOT_PRIMARY.includes(Number(reply.code))) {
      this.forget();
      return UNREACHABLE;
    }
    if (reply.cursor) this.#cursorPorts.set(String((reply.cursor as { id: Long }).id), port);
    return reply;
  }
}

/** One client's connections to the members. */
class Links {
  closed = false;
  readonly #byPort = new Map<number, { socket: Socket; replies: AsyncGenerator<Buffer, void> }>();

  async ask(port: number, request: Buffer): Promise<Buffer> {
    let link = this.#byPort.get(port);
    if (!link) {
      const socket = connect({ host: '127.0.0.1', port, noDelay: true }).on('error', () => socket.destroy());
      this.#byPort.set(port, (link = { socket, replies: framesOf(socket) }));
    }
    link.socket.write(request);
    const { value } = await link.replies.next().catch(() => ({ value: undefined }));
    if (value) return value;
    this.#byPort.delete(port);
    throw new Error('The member closed the connection.');
  }

  close(): void {
    this.closed = true;
    for (const { socket } of this.#byPort.values()) socket.destroy();
  }
}

async function* framesOf(socket: Socket): AsyncGenerator<Buffer, void> {
  let rest = Buffer.alloc(0);
  for await (const data of socket) {
    rest = Buffer.concat([rest, data as Buffer]);
    while (rest.length >= 4 && rest.length >= rest.readInt32LE()) {
      yield rest.subarray(0, rest.readInt32LE());
      rest = rest.subarray(rest.readInt32LE());
    }
  }
}

function isLegacy(message: Buffer): boolean {
  return message.readInt32LE(12) === OP_QUERY;
}

function wantsNoReply(request: Buffer): boolean {
  return !isLegacy(request) && (request.readInt32LE(HEADER_BYTES) & 2) !== 0;
}

function bodyOf(message: Buffer): Document {
  // A legacy query has its flags, a name and two numbers first. Otherwise there are flags and the kind of section.
  const start = isLegacy(message) ? message.indexOf(0, HEADER_BYTES + 4) + 9 : HEADER_BYTES + 5;
  const body = message.subarray(start, start + message.readInt32LE(start));
  return BSON.deserialize(body, { promoteLongs: false, bsonRegExp: true });
}

/** A command, or the reply to `request`. */
function frame(body: Document, request?: Buffer): Buffer {
  const legacy = request !== undefined && isLegacy(request);
  const head = Buffer.alloc(HEADER_BYTES + (legacy ? 20 : 5));
  const bson = BSON.serialize(body);
  head.writeInt32LE(head.length + bson.length);
  head.writeInt32LE(request?.readInt32LE(4) ?? 0, 8);
  head.writeInt32LE(legacy ? OP_REPLY : OP_MSG, 12);
  if (legacy) head.writeInt32LE(1, HEADER_BYTES + 16);
  return Buffer.concat([head, bson]);
}
