import { ReadThrottle } from '../../src/channel/read-throttle';

const ROOMY = { size: 64 * 2 ** 20, max: Infinity };

/** Plays a reader for a second of made-up time, and returns its pauses. A write has 8 messages unless it says otherwise. */
function play(
  { writeEveryMs = 0.5, messages = 8, ownShare = 1 / 8, workMs = 0.1, channel = ROOMY },
  throttle = new ReadThrottle(),
) {
  const pauses: number[] = [];
  for (let now = 0, read = 0; now < 1000;) {
    now = Math.max(now, (read + 1) * writeEveryMs);
    do throttle.record(messages, messages * ownShare, () => now);
    while ((++read + 1) * writeEveryMs <= now);
    pauses.push(throttle.pauseMs((now += workMs), channel));
    now += pauses.at(-1)!;
  }
  return pauses;
}
const longest = (...args: Parameters<typeof play>) => Math.max(...play(...args));

it('throttles a busy channel, and the longer the less of it is wanted', () => {
  expect([0, 1 / 2, 1].map((ownShare) => longest({ messages: 10, ownShare }))).toEqual([20, 12, 4]);
  expect(longest({ writeEveryMs: 10, messages: 5000, ownShare: 0 })).toBe(40);
  expect(longest({ writeEveryMs: 20, messages: 500, ownShare: 0 })).toBeGreaterThan(0);
  expect(play({}).length).toBeLessThan(250);
});

it('holds a message for at most 4 ms at 1,000 a second, and not at all for a reader that wants them all', () => {
  expect([0, 1].map((ownShare) => longest({ writeEveryMs: 1, messages: 1, ownShare }))).toEqual([4, 0]);
});

it('does not wait on a channel with few writes, on a small one, or when it is behind', () => {
  expect(longest({ writeEveryMs: 12, messages: 50 })).toBe(0);
  expect(longest({ channel: { ...ROOMY, size: 2 ** 20 } })).toBe(0);
  expect(longest({ channel: { ...ROOMY, max: 1000 } })).toBe(0);
  expect(longest({ workMs: 40 })).toBe(0);
});

it('keeps throttling behind slow writers whose messages are mostly for others', () => {
  const pauses = play({ writeEveryMs: 6, messages: 16 }).slice(20);

  expect(pauses.filter((pauseMs) => pauseMs === 0)).toEqual([]);
});

it('does not wait after a lone message that follows a burst', () => {
  const throttle = new ReadThrottle();
  expect(play({}, throttle).at(-1)).toBeGreaterThan(0);
  throttle.record(1, 0, () => 1100);

  expect(throttle.pauseMs(1100, ROOMY)).toBe(0);
});

it('leaves alone processes that wait for each other', () => {
  const throttle = new ReadThrottle();
  let paused = 0;
  for (let now = 0; now < 10_000;) {
    // Its own request, and the answer.
    now += 1;
    for (const own of [0, 1]) throttle.record(1, own, () => now);
    const pauseMs = throttle.pauseMs(now, ROOMY);
    now += pauseMs;
    paused += pauseMs;
  }

  expect(paused).toBeLessThan(500);
});
