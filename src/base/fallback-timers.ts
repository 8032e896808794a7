// Real timers for a process whose tests replaced `node:timers` before this library was loaded, as `mock.timers` of
// node:test does. That also replaces `timers/promises`, and Node has no public way to get the originals back. So these
// are built on a socket's idle timeout and a message port. An ordinary process never creates them.
import { Socket } from 'node:net';
import type timers from 'node:timers';
import { MessageChannel } from 'node:worker_threads';

export type Timers = Pick<
  typeof timers,
  'setTimeout' | 'clearTimeout' | 'setInterval' | 'clearInterval' | 'setImmediate'
>;

export function fallbackTimers(): Timers {
  const { port1: receiver, port2: sender } = new MessageChannel();
  const immediates: (() => void)[] = [];
  const holders = new Set<object>();
  const keepAliveIfNeeded = (): void => void (holders.size + immediates.length > 0 ? receiver.ref() : receiver.unref());
  receiver.on('message', () => {
    const callback = immediates.shift()!;
    keepAliveIfNeeded();
    callback();
  });
  keepAliveIfNeeded();

  /** A socket that was never connected has no handle, and its idle timeout still runs on Node's own timers. */
  class Timer {
    readonly #socket = new Socket();

    constructor(callback: () => void, ms: number, repeats: boolean) {
      const start = (): void => void this.#socket.setTimeout(ms >= 1 ? ms : 1);
      this.#socket.on('timeout', () => {
        if (repeats) start();
        else this.unref();
        callback();
      });
      start();
      holders.add(this);
      keepAliveIfNeeded();
    }

    unref(): this {
      holders.delete(this);
      keepAliveIfNeeded();
      return this;
    }

    clear(): void {
      this.#socket.setTimeout(0);
      this.unref();
    }
  }

  const clear = (timer: Timer | undefined): void => timer?.clear();
  return {
    setTimeout: (callback: () => void, ms: number) => new Timer(callback, ms, false),
    setInterval: (callback: () => void, ms: number) => new Timer(callback, ms, true),
    clearTimeout: clear,
    clearInterval: clear,
    setImmediate(callback: () => void) {
      immediates.push(callback);
      keepAliveIfNeeded();
      sender.postMessage(null);
    },
  } as unknown as Timers;
}
