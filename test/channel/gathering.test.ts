import { Gathering } from '../../src/channel/gathering';

const ROOMY = { size: 64 * 2 ** 20, max: Infinity };

/** Plays a reader for a second of made-up time, and returns its pauses. A write has 8 messages unless it says otherwise. */
function play(
  { writeEveryMs = 0.5, messages = 8, ownShare = 1 / 8, workMs = 0.1, channel = ROOMY },
  gathering = new Gathering(),
) {
  const pauses: number[] = [];
  for (let now = 0, read = 0; now < 1000;) {
    now = Math.max(now, (read + 1) * writeEveryMs);
    do gathering.passed(messages, messages * ownShare, () => now);
    while ((++read + 1) * writeEveryMs <= now);
    pauses.push(gathering.pauseMs((now += workMs), channel));
    now += pauses.at(-1)!;
  }
  return pauses;
}
const longest = (...args: Parameters<typeof play>) => Math.max(...play(...args));

it('gathers on a busy channel, and the longer the less of it is wanted', () => {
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

it('keeps gathering behind slow writers whose messages are mostly for others', () => {
  const pauses = play({ writeEveryMs: 6, messages: 16 }).slice(20);

  expect(pauses.filter((pauseMs) => pauseMs === 0)).toEqual([]);
});

it('does not wait after a lone message that follows a burst', () => {
  const gathering = new Gathering();
  expect(play({}, gathering).at(-1)).toBeGreaterThan(0);
  gathering.passed(1, 0, () => 1100);

  expect(gathering.pauseMs(1100, ROOMY)).toBe(0);
});

it('leaves alone processes that wait for each other', () => {
  const gathering = new Gathering();
  let paused = 0;
  for (let now = 0; now < 10_000;) {
    // Its own request, and the answer.
    now += 1;
    for (const own of [0, 1]) gathering.passed(1, own, () => now);
    const pauseMs = gathering.pauseMs(now, ROOMY);
    now += pauseMs;
    paused += pauseMs;
  }

  expect(paused).toBeLessThan(500);
});
