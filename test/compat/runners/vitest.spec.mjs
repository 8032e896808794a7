import { afterEach, expect, test, vi } from 'vitest';
import scenario from './scenario.cjs';

if (process.env.FAKES === 'before') vi.useFakeTimers();
const memory = await import('../../../dist/memory.mjs');

afterEach(() => void vi.useRealTimers());

test('with fake timers', async () => {
  vi.useFakeTimers();
  await scenario(memory);
  expect(vi.getTimerCount()).toBe(0);
});

test('with real timers', () => scenario(memory));
