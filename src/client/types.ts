// The parts of graphql-ws and graphql-sse that we use, declared here so that their types need not be installed.

export interface Payload {
  query: string;
  operationName?: string | null | undefined;
  variables?: unknown;
  extensions?: Record<string, unknown> | null | undefined;
}

export interface Resume {
  cursor: string;
  user?: string;
  gap?: { code: string; message: string };
}

export interface Frame {
  errors?: unknown;
  extensions?: { resume?: Resume } | undefined;
}

export interface Sink {
  next(result: Frame): void;
  error(error: unknown): void;
  complete(): void;
}

export interface Socket {
  readyState: number;
  terminate?: unknown;
  onmessage: unknown;
  send(data: string): void;
}

/** The client of graphql-sse takes listeners for each subscription. */
export type Listeners = Record<string, ((value: never) => void) | undefined>;

export interface Client {
  subscribe(payload: Payload, sink: Sink, on?: Listeners): () => void;
  dispose(): void | Promise<void>;
}

export interface SocketClient extends Client {
  on(event: string, listener: (value: never) => void): () => void;
  terminate(): void;
}
