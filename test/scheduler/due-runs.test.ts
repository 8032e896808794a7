import { findDueRuns } from '../../src/scheduler/due-runs';

describe('missed runs', () => {
  const every100 = (misfire: any, more = {}) => ({
    _id: 'k',
    timing: { everyMs: 100 },
    misfire,
    next: new Date(1000),
    ...more,
  });

  it.each([
    ['once', [1000, 1400, 1500]],
    ['skip', [1400, 1500]],
    ['all', [1000, 1100, 1200, 1300, 1400, 1500]],
  ])('follow %s, while runs within the threshold are only late', (misfire, expected) => {
    expect(findDueRuns(every100(misfire), 1550, 150)).toEqual({ runs: expected, firstMissed: 1000, next: 1600 });
  });

  it('do not include an occurrence that was interrupted half-way', () => {
    const interrupted = every100('skip', { progress: { run: new Date(1200) } });

    expect(findDueRuns(interrupted, 5050, 10)).toMatchObject({ runs: [1200], next: 5100 });
  });

  it('are bounded, stop at the limit, and leave out a pause', () => {
    const pause = { pausedAt: new Date(1050), resumedAt: new Date(1420) };

    expect(findDueRuns(every100('all'), 1e12 + 50, 10)).toMatchObject({
      runs: { length: 1000, 0: 1000 },
      next: 1e12 + 100,
    });
    expect(findDueRuns(every100('all', { remaining: 2 }), 1550, 10)).toMatchObject({
      runs: [1000, 1100],
      next: Infinity,
    });
    expect(findDueRuns(every100('all'), 1550, 60_000, pause)).toMatchObject({ runs: [1000, 1500], next: 1600 });
  });
});
