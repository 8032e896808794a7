export type Headers = Record<string, string>;

/** One request and its answer, whichever kind of host it came through. */
export interface Exchange {
  readonly method: string;
  /** With its query. */
  readonly url: string;
  header(name: string): string | undefined;
  send(status: number, headers: Headers, body: string): void;
  /** For an answer that goes on. Nothing is sent until its `start`, so `send` can still refuse the request. */
  stream(): Stream;
}

export interface Stream {
  /** Resolves when the visitor has left, or the stream has ended. */
  readonly closed: Promise<unknown>;
  /** What waits for a visitor who does not read. */
  readonly unsentBytes: number;
  /** Whether the host is shutting down, and waits for this answer. */
  readonly isHostClosing: boolean;
  start(headers: Headers): void;
  write(text: string): void;
  end(): void;
  /** Ends it, and drops what is unsent. */
  destroy(): void;
}
