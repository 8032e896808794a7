import type { EventEmitter } from 'node:events';
import { ignore, sleep } from '../../base/async';
import { detach } from '../../base/async-context';
import { reconnectDelayMs } from '../../base/backoff';
import { checkText } from '../../base/checks';
import { toError } from '../../base/errors';
import type { Job, Worker } from '../../queues/types';
import type { Engine } from './engine';
import { type JobPayload, listenerArguments, RESERVED_NAMES } from './event';
import type { CustomEmitter } from './types';

/** Events of one name that an instance handles at once. */
const CONCURRENCY = 100;
/** Not every emitter announces new listeners, so we poll a custom one. */
const CUSTOM_CHECK_MS = 100;

/** Runs a worker for each name that has a listener, and none for any other. */
export class Listeners {
  readonly #workers = new Map<string, Worker>();
  readonly #lifetime = new AbortController();

  constructor(
    private readonly engine: Engine,
    private readonly emitter: EventEmitter,
    private readonly custom: CustomEmitter | undefined,
    private readonly onError: (error: Error, event?: unknown) => void,
  ) {
    void this.#startFiring();
    if (custom) void this.#watchCustom();
  }

  update(): void {
    if (this.#lifetime.signal.aborted) return;
    const names = new Set([...this.emitter.eventNames(), ...(this.custom?.eventNames() ?? [])].filter(isEventName));
    for (const [name, worker] of this.#workers) {
      if (names.delete(name)) continue;
      this.#workers.delete(name);
      worker.close().catch(ignore);
    }
    for (const name of names) {
      const handle = (job: Job<JobPayload>): Promise<void> => this.#handle(job);
      // One worker serves all the listeners of a name.
      this.#workers.set(
        name,
        detach(() => this.engine.queues.work(name, handle, { concurrency: CONCURRENCY })),
      );
    }
  }

  /** Takes no further events. Those under way go on. */
  async close(): Promise<void> {
    this.#lifetime.abort();
    await Promise.all([...this.#workers.values()].map((worker) => worker.close()));
  }

  /** An event is not retried when a listener fails. Another process gets it only if this one dies meanwhile. */
  async #handle(job: Job<JobPayload>): Promise<void> {
    const { emitter, custom } = this;
    const args = listenerArguments(job);
    const listeners = emitter.rawListeners(job.topic) as ((...given: unknown[]) => unknown)[];
    if (custom?.eventNames().includes(job.topic)) listeners.push(() => custom.emit(job.topic, ...args));
    if (listeners.length === 0) job.retryAt(0);
    const calls = listeners.map(async (listener) => listener.apply(emitter, args));
    if (custom) this.update();
    await Promise.all(calls.map((call) => call.catch((error: unknown) => this.onError(toError(error), args[0]))));
  }

  async #startFiring(): Promise<void> {
    const { signal } = this.#lifetime;
    for (let failures = 1; !signal.aborted; failures++) {
      try {
        return await this.engine.scheduler.start();
      } catch (error) {
        if (failures === 1 && !signal.aborted) this.onError(toError(error));
        await sleep(reconnectDelayMs(failures), signal);
      }
    }
  }

  async #watchCustom(): Promise<void> {
    const { signal } = this.#lifetime;
    while (!signal.aborted) {
      this.update();
      await sleep(CUSTOM_CHECK_MS, signal);
    }
  }
}

function isEventName(name: string | symbol): name is string {
  try {
    return !RESERVED_NAMES.includes(checkText('name', name));
  } catch {
    return false;
  }
}
