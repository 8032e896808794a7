import type { Exchange, Stream } from './exchange';

/** By its shape, since hosts such as Yoga bring their own class. */
export function isFetchRequest(value: unknown): value is Request {
  return typeof (value as Partial<Request> | undefined)?.headers?.get === 'function';
}

/** For a host that passes a `Request` and takes a `Response`, such as Next.js or Yoga. */
export function fetchExchange(request: Request, respond: (response: Response) => void): Exchange {
  const { method, url, headers } = request;
  return {
    method,
    url,
    header: (name) => headers.get(name) ?? (name === 'host' && URL.canParse(url) ? new URL(url).host : undefined),
    send: (status, fields, body) => respond(new Response(method === 'HEAD' ? null : body, { status, headers: fields })),
    stream: () => streamOf(request.signal, respond),
  };
}

function streamOf(signal: AbortSignal, respond: (response: Response) => void): Stream {
  let controller!: ReadableStreamDefaultController<Uint8Array>;
  let isOpen = true;
  let onClosed!: () => void;
  const closed = new Promise<void>((resolve) => (onClosed = resolve));
  const finish = (action?: () => void): void => {
    if (isOpen) action?.();
    isOpen = false;
    onClosed();
  };
  const end = (): void => finish(() => controller.close());
  const body = new ReadableStream<Uint8Array>(
    { start: (given) => void (controller = given), cancel: () => finish() },
    new ByteLengthQueuingStrategy({ highWaterMark: 0 }),
  );
  // Some hosts cancel the body when the visitor leaves, and others abort the request.
  if (signal.aborted) end();
  else signal.addEventListener('abort', end, { once: true });
  return {
    closed,
    get unsentBytes() {
      return -(controller.desiredSize ?? 0);
    },
    isHostClosing: false,
    start: (headers) => respond(new Response(body, { headers })),
    write: (text) => void (isOpen && controller.enqueue(Buffer.from(text))),
    end,
    // An error here would become the host's.
    destroy: end,
  };
}
