import { type Client, CloseCode } from 'graphql-ws';
import { createSocketClient } from './api';

const RETRY_MS = 1000;

export type ConnectionState = 'connecting' | 'live' | 'reconnecting' | 'offline' | 'locked';

interface Listeners {
  onState(state: ConnectionState): void;
  /** Called for each new socket. The subscriptions of the one before are gone. */
  onOpen(client: Client): void;
}

/** One socket at a time. graphql-ws could reconnect by itself, but it would resubscribe with the old cursor. */
export class Connection {
  #client: Client | undefined;
  #retry: number | undefined;

  constructor(private readonly listeners: Listeners) {}

  open(state: ConnectionState = 'connecting'): void {
    this.close(state);
    const client = createSocketClient({
      lazy: false,
      retryAttempts: 0,
      on: { connected: () => client === this.#client && this.listeners.onState('live') },
      onNonLazyError: (event) => {
        if (client !== this.#client) return;
        if ((event as { code?: CloseCode }).code === CloseCode.Forbidden) return this.close('locked');
        this.reopenSoon();
      },
    });
    this.#client = client;
    this.listeners.onOpen(client);
  }

  reopenSoon(): void {
    this.close('reconnecting');
    this.#retry = setTimeout(() => this.open('reconnecting'), RETRY_MS);
  }

  close(state: ConnectionState = 'offline'): void {
    clearTimeout(this.#retry);
    const client = this.#client;
    this.#client = undefined;
    // It rejects if the socket never opened.
    Promise.resolve(client?.dispose()).catch(() => {});
    this.listeners.onState(state);
  }
}
