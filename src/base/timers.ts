// Node's own timers and clock. An application's tests may replace the global ones, while the database goes on in real time.
import { performance as realPerformance } from 'node:perf_hooks';
import timers from 'node:timers';
import { fallbackTimers } from './fallback-timers';

/** The fake timers of Jest and Vitest have a `clock` property. Those of node:test are bound private methods. */
function isFake(method: { name: string }): boolean {
  return 'clock' in method || method.name.startsWith('bound #');
}

const areFake = [timers.setTimeout, timers.setInterval, timers.setImmediate].some(isFake);

export const { setTimeout, clearTimeout, setInterval, clearInterval, setImmediate } = areFake
  ? fallbackTimers()
  : timers;

export const performance = { now: realPerformance.now.bind(realPerformance) };

// eslint-disable-next-line @typescript-eslint/unbound-method
export const nextTick: (callback: () => void) => void = isFake(process.nextTick)
  ? setImmediate
  : process.nextTick.bind(process);

export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

export function delay(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
