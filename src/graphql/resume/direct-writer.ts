import { EventEmitter } from 'node:events';
import { jsonOf } from '../shared-execution/shared-json';
import type { Result } from './protocol';

/** What is used of the package ws. */
interface Socket {
  readonly readyState: number;
  send(text: string, callback: () => void): void;
}

const OPEN = 1;

/**
 * Writes a subscription's ordinary results to its socket, as graphql-ws would. A cursor makes each subscriber's result
 * an object of its own, which graphql-ws would copy and serialise anew: with shared execution that doubles its cost.
 */
export class DirectWriter {
  /** Set once it is known that no hook of the user's wants to see the results. */
  allowed = false;
  readonly #head: string;

  private constructor(
    private readonly socket: Socket,
    id: string,
  ) {
    this.#head = `{"id":${JSON.stringify(id)},"type":"next","payload":`;
  }

  /** There is one only for a socket of the package ws. */
  static for(context: unknown, id: string): DirectWriter | undefined {
    const socket = (context as { extra?: { socket?: unknown } }).extra?.socket;
    const isWs = socket instanceof EventEmitter && 'terminate' in socket && 'bufferedAmount' in socket;
    return isWs ? new DirectWriter(socket as unknown as Socket, id) : undefined;
  }

  /** Returns false if the result is left to graphql-ws. Otherwise it calls `written` when the socket wants more. */
  write(result: Result, cursor: string, written: () => void): boolean {
    if (!this.allowed || !result.data || result.errors || result.extensions || this.socket.readyState !== OPEN)
      return false;
    let json: string;
    try {
      json = jsonOf(result);
    } catch {
      // It will fail there too, and be reported as without resuming.
      return false;
    }
    // A cursor has no character that needs escaping.
    this.socket.send(`${this.#head}${json.slice(0, -1)},"extensions":{"resume":{"cursor":"${cursor}"}}}}`, written);
    return true;
  }
}
