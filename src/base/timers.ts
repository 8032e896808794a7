// Node's own timers and clock. An application's tests may replace the global ones, while the database goes on in real time.
import { performance as realPerformance } from 'node:perf_hooks';
import timers from 'node:timers';

export const { setTimeout, clearTimeout, setInterval, clearInterval, setImmediate } = timers;

export const performance = { now: realPerformance.now.bind(realPerformance) };

export const nextTick = process.nextTick.bind(process);

export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

export function delay(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
