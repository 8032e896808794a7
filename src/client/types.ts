// What is used of graphql-ws, whose types are then not needed.

export interface Payload {
  query: string;
  operationName?: string | null | undefined;
  extensions?: Record<string, unknown> | null | undefined;
}

export interface Resume {
  cursor: string;
  gap?: { code: string; message: string };
}

export interface Frame {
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

export interface Client {
  on(event: string, listener: (value: never) => void): () => void;
  subscribe(payload: Payload, sink: Sink): () => void;
  terminate(): void;
  dispose(): void | Promise<void>;
}
