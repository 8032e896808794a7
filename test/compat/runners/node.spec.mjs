import { mock, test } from 'node:test';
import scenario from './scenario.cjs';

if (process.env.FAKES === 'before') mock.timers.enable();
const memory = await import('../../../dist/memory.mjs');
mock.timers.reset();

test('with fake timers', ({ mock }) => {
  mock.timers.enable();
  return scenario(memory);
});

test('with real timers', () => scenario(memory));
