const scenario = require('./scenario.cjs');

if (process.env.FAKES === 'before') jest.useFakeTimers();
const memory = require('../../../dist/memory.cjs');

afterEach(() => jest.useRealTimers());

test('with fake timers', async () => {
  jest.useFakeTimers();
  await scenario(memory);
  expect(jest.getTimerCount()).toBe(0);
});

test('with real timers', () => scenario(memory));
