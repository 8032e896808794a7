import { toError } from '../base/errors';
import type { Reporter } from '../base/reporter';
import { explain, isCursorLost, isServerMissing, isTransient } from '../database/driver-errors';
import type { Observer } from './observer';
import type { ConnectionListener, PubSubStatus } from './types';

type Part = 'channel' | 'reader' | 'primary';

/** An instance's status, and telling the application about it through events, `connectionListener` and an observer. */
export class Health {
  status: PubSubStatus = 'connecting';
  /** Whether something has failed and not recovered yet, at the first connection too. */
  troubled = false;
  gaps = 0;
  reconnects = 0;
  /** Set by `instrument`. All that is built on the instance looks here at each use. */
  observer: Observer | undefined;
  readonly #failing = new Set<Part>(['channel']);
  /** What the current outage has reported, so that retries do not repeat it. */
  readonly #reported = new Set<string>();

  constructor(
    private readonly reporter: Reporter,
    private readonly listener: ConnectionListener | undefined,
  ) {}

  readonly error = (thrown: unknown): void => this.#raise('error', toError(thrown));

  warn(message: string): void {
    this.reporter.warn(message);
  }

  gap(error: Error): void {
    this.gaps++;
    this.#raise('gap', error);
  }

  /** Changes the status, and emits no error. */
  interrupted(part: Part, error: unknown): void {
    this.troubled = true;
    this.#failing.add(part);
    if (this.status === 'ready') this.#become('reconnecting', 'reconnecting', toError(error));
  }

  failed(part: Part, error: unknown, failures: number): void {
    if (this.status === 'closed') return;
    this.interrupted(part, error);

    // What the first retry cures is no error.
    const passing = isTransient(error) || isCursorLost(error);
    if (passing && failures <= 1 && !isServerMissing(error)) return;
    const kind = passing ? 'unreachable' : toError(error).message;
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
    this.troubled = false;
    this.#reported.clear();
    if (this.status === 'connecting') {
      this.#become('ready', 'channel ready', true);
    } else if (this.status === 'reconnecting') {
      this.reconnects++;
      this.#become('ready', 'reconnected', true);
    }
  }

  closed(): void {
    this.#become('closed', 'closed', true);
  }

  #become(status: PubSubStatus, event: string, data: unknown): void {
    this.status = status;
    this.#tell(event, data);
    this.reporter.emit('status', status);
  }

  #raise(event: 'error' | 'gap', error: Error): void {
    this.#tell(event, error);
    if (this.listener) this.reporter.emit(event, error);
    else this.reporter.raise(event, error);
  }

  #tell(event: string, data: unknown): void {
    const { listener } = this;
    if (listener) this.reporter.call(() => listener(event, data));
  }
}
