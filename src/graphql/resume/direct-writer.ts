import { EventEmitter } from 'node:events';
import { jsonOf } from '../shared-execution/shared-json';
import type { Result } from './protocol';

/** The part of a socket of the ws package that we use. */
interface Socket {
  readonly readyState: number;
  send(text: string, callback: () => void): void;
}

const OPEN = 1;

/**
 * Writes a subscription's results straight to its socket, in the format of graphql-ws. Adding a cursor makes each
 * subscriber's result a separate object, which graphql-ws would copy and serialise again. With shared execution that
 * would double the cost.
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

  /** Returns `undefined` unless the socket is from the ws package. */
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
      // graphql-ws will fail on it too, and report that in its usual way.
      return false;
    }
    // A cursor has no character that needs escaping.
    this.socket.send(`${this.#head}${json.slice(0, -1)},"extensions":{"resume":{"cursor":"${cursor}"}}}}`, written);
    return true;
  }
}
