import { toError } from '../base/errors';
import type { Reporter } from '../base/reporter';
import { explain, isCursorLost, isServerMissing, isTransient } from '../database/driver-errors';
import type { ConnectionListener, PubSubStatus } from './types';

type Part = 'channel' | 'reader' | 'primary';

/** Holds an instance's status, and reports changes, errors and gaps through events and `connectionListener`. */
export class StatusTracker {
  current: PubSubStatus = 'connecting';
  isFailing = false;
  gaps = 0;
  reconnects = 0;
  readonly #failing = new Set<Part>(['channel']);
  /** The errors that were reported during the current outage, so that retries do not repeat them. */
  readonly #reported = new Set<string>();

  constructor(
    private readonly reporter: Reporter,
    private readonly listener: ConnectionListener | undefined,
  ) {}

  error(thrown: unknown): void {
    this.#raise('error', toError(thrown));
  }

  gap(error: Error): void {
    this.gaps++;
    this.#raise('gap', error);
  }

  /** Changes the status, and emits no error. */
  interrupted(part: Part, error: unknown): void {
    this.isFailing = true;
    this.#failing.add(part);
    if (this.current === 'ready') this.#setStatus('reconnecting', 'reconnecting', toError(error));
  }

  failed(part: Part, error: unknown, failures: number): void {
    if (this.current === 'closed') return;
    this.interrupted(part, error);

    // A temporary failure is reported only if the first retry fails too.
    const isTemporary = isTransient(error) || isCursorLost(error);
    if (isTemporary && failures <= 1 && !isServerMissing(error)) return;
    const kind = isTemporary ? 'unreachable' : toError(error).message;
    if (this.#reported.has(kind)) return;
    this.#reported.add(kind);
    this.error(explain(error));
  }

  recovered(part: Part): void {
    // Whichever part works again has just reached the primary and found the channel.
    this.#failing.delete('channel');
    this.#failing.delete('primary');
    this.#failing.delete(part);
    if (this.#failing.size > 0) return;
    this.isFailing = false;
    this.#reported.clear();
    if (this.current === 'connecting') {
      this.#setStatus('ready', 'channel ready', true);
    } else if (this.current === 'reconnecting') {
      this.reconnects++;
      this.#setStatus('ready', 'reconnected', true);
    }
  }

  closed(): void {
    this.#setStatus('closed', 'closed', true);
  }

  #setStatus(status: PubSubStatus, event: string, data: unknown): void {
    this.current = status;
    this.#callListener(event, data);
    this.reporter.emit('status', status);
  }

  #raise(event: 'error' | 'gap', error: Error): void {
    this.#callListener(event, error);
    if (this.listener) this.reporter.emit(event, error);
    else this.reporter.raise(event, error);
  }

  #callListener(event: string, data: unknown): void {
    const { listener } = this;
    if (listener) this.reporter.call(() => listener(event, data));
  }
}
