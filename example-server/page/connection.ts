import { createResumingClient, type ResumingClientOptions } from 'graphql-mongodb-events/client';
import { type Client, CloseCode } from 'graphql-ws';
import { createSocketClient } from './api';

const RETRY_MS = 1000;

export type ConnectionState = 'connecting' | 'live' | 'reconnecting' | 'catching-up' | 'offline' | 'locked';

interface Listeners extends Pick<ResumingClientOptions, 'onGap'> {
  onState: (state: ConnectionState) => void;
}

/** The page's one client, and its state. Resuming takes only the call to `createResumingClient`. */
export class Connection {
  readonly client: Client;
  state: ConnectionState = 'connecting';
  /** While this is pending, the client does not reconnect. */
  #gate = Promise.resolve();
  #openGate: (() => void) | undefined;
  #subscriptions = 0;

  constructor(private readonly listeners: Listeners) {
    const socketClient = createSocketClient({
      lazy: false,
      retryAttempts: Infinity,
      shouldRetry: () => true,
      retryWait: (retries) => new Promise((resolve) => setTimeout(resolve, retries && RETRY_MS)).then(() => this.#gate),
      generateID: ({ operationName }) => `${operationName}-${this.#subscriptions++}`,
    });
    this.client = createResumingClient(socketClient, { onGap: listeners.onGap });

    this.client.on('connected', () => this.#become(this.state === 'connecting' ? 'live' : 'catching-up'));
    this.client.on('closed', (event) => {
      if ((event as CloseEvent).code === Number(CloseCode.Forbidden)) this.#hold('locked');
      else if (!this.#openGate) this.#become('reconnecting');
    });
    // The feed has caught up at its first position that is not marked as `behind`.
    this.client.on('message', (message) => {
      if (this.state !== 'catching-up' || !('id' in message) || !message.id.startsWith('Feed')) return;
      const { data, extensions } =
        (message as { payload?: { data?: unknown; extensions?: { resume?: object } } }).payload ?? {};
      if (!data && !('behind' in (extensions?.resume ?? {}))) this.#become('live');
    });
  }

  goOffline(): void {
    this.#hold('offline');
    this.client.terminate();
  }

  goOnline(): void {
    if (!this.#openGate) return;
    this.#become(this.state === 'locked' ? 'connecting' : 'reconnecting');
    this.#openGate();
    this.#openGate = undefined;
  }

  #hold(state: ConnectionState): void {
    if (!this.#openGate) this.#gate = new Promise((resolve) => (this.#openGate = resolve));
    this.#become(state);
  }

  #become(state: ConnectionState): void {
    this.listeners.onState((this.state = state));
  }
}
