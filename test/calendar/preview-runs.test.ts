import fc from 'fast-check';
import { previewRuns, type ScheduleDefinition, type Timing } from '../../src';
import { failure } from '../support/harness';

const runs = (timing: Timing, from: string, count = 3) =>
  previewRuns(timing, { from, count }).map((run) => run.toISOString().replace(':00.000Z', 'Z'));

describe('clock changes', () => {
  it.each([
    // A time that does not exist runs once, shifted by the gap, even when asked inside the shifted hour.
    ['America/New_York', '30 2 * * *', '2026-03-08T00:00Z', ['2026-03-08T07:30Z', '2026-03-09T06:30Z']],
    ['America/New_York', '30 2 * * *', '2026-03-08T07:01Z', ['2026-03-08T07:30Z', '2026-03-09T06:30Z']],
    ['America/New_York', '0 2 * * *', '2026-03-08T07:01Z', ['2026-03-09T06:00Z']],
    [
      'America/New_York',
      '*/30 2 * * *',
      '2026-03-08T00:00Z',
      ['2026-03-08T07:00Z', '2026-03-08T07:30Z', '2026-03-09T06:00Z'],
    ],
    ['America/New_York', '30 2,3 * * *', '2026-03-08T00:00Z', ['2026-03-08T07:30Z', '2026-03-09T06:30Z']],
    ['America/Chicago', '0 8 * * 0', '2026-03-08T04:00Z', ['2026-03-08T13:00Z']],
    ['America/Santiago', '30 0 * * *', '2026-09-06T04:10Z', ['2026-09-06T04:30Z', '2026-09-07T03:30Z']],
    ['Australia/Lord_Howe', '15 2 * * *', '2026-10-03T15:10Z', ['2026-10-03T15:45Z', '2026-10-04T15:15Z']],
    ['Pacific/Apia', '0 9 * * *', '2011-12-29T00:00Z', ['2011-12-29T19:00Z', '2011-12-30T19:00Z', '2011-12-31T19:00Z']],
    // A time that occurs twice runs at the first.
    ['America/New_York', '30 1 * * *', '2026-11-01T00:00Z', ['2026-11-01T05:30Z', '2026-11-02T06:30Z']],
    ['America/New_York', '30 1 * * *', '2026-11-01T06:10Z', ['2026-11-02T06:30Z']],
    ['Australia/Lord_Howe', '0 9 * * *', '2026-04-04T00:00Z', ['2026-04-04T22:30Z']],
    // An expression that covers every hour follows elapsed time.
    [
      'America/New_York',
      '0 * * * *',
      '2026-11-01T04:30Z',
      ['2026-11-01T05:00Z', '2026-11-01T06:00Z', '2026-11-01T07:00Z'],
    ],
    [
      'America/New_York',
      '30 0-23 * * *',
      '2026-03-08T06:00Z',
      ['2026-03-08T06:30Z', '2026-03-08T07:30Z', '2026-03-08T08:30Z'],
    ],
    ['America/New_York', '0 6 * * MON', '2026-03-01T00:00Z', ['2026-03-02T11:00Z', '2026-03-09T10:00Z']],
    ['Europe/Berlin', '0 0 29 2 *', '2026-07-01T00:00Z', ['2028-02-28T23:00Z', '2032-02-28T23:00Z']],
  ])('%s, %s, asked at %s', (timezone, cron, from, expected) => {
    expect(runs({ cron, timezone }, from, expected.length)).toEqual(expected);
  });

  const HOUR = 3_600_000;
  const STEP = HOUR / 4;

  /** The wall-clock time, as if it were UTC. */
  function wallClock(timezone: string) {
    const format = new Intl.DateTimeFormat('sv-SE', { timeZone: timezone, dateStyle: 'short', timeStyle: 'medium' });
    return (time: number) => Date.parse(`${format.format(time).replace(' ', 'T')}Z`);
  }

  /** Walks through time by quarter hours, and applies the rules as the docs state them. */
  function byTheRules(walls: [time: number, wall: number][], minute: number, hours: readonly number[]) {
    const matches = (wall: number) =>
      new Date(wall).getUTCMinutes() === minute && hours.includes(new Date(wall).getUTCHours());
    if (hours.length === 24) return walls.filter(([, wall]) => matches(wall)).map(([time]) => time);
    const found = new Set<number>();
    let latest = walls[0]![1] - STEP;
    for (const [time, wall] of walls) {
      for (let each = latest + STEP; each <= wall; each += STEP) {
        if (matches(each)) found.add(each === wall ? time : time + each - latest - STEP);
      }
      latest = Math.max(latest, wall);
    }
    return [...found].sort((a, b) => a - b);
  }

  it('gives the same runs whenever it is asked, in every zone, around each change of 2026 [slow]', () => {
    let changes = 0;
    for (const [seed, timezone] of Intl.supportedValuesOf('timeZone').entries()) {
      const wallAt = wallClock(timezone);
      const days = Array.from({ length: 73 }, (_, index) => Date.UTC(2026, 0, 1 + index * 5));
      const changing = days.filter((day) => wallAt(day + 120 * HOUR) - wallAt(day) !== 120 * HOUR);
      changes += changing.length;
      for (const day of changing.length > 0 ? changing : [days[0]!]) {
        let start = day;
        while (start < day + 120 * HOUR && wallAt(start + 6 * HOUR) - wallAt(start) === 6 * HOUR) start += 6 * HOUR;
        const walls = Array.from({ length: 4 * 60 }, (_, index) => start - 12 * HOUR + index * STEP).map(
          (time): [number, number] => [time, wallAt(time)],
        );
        const hours = fc.oneof<fc.Arbitrary<readonly number[]>[]>(
          fc.subarray([0, 1, 2, 3, 4, 22, 23], { minLength: 1 }),
          fc.constant([...Array(24).keys()]),
        );
        const asked = fc.integer({ min: start - 3 * HOUR, max: start + 9 * HOUR });
        const property = fc.property(fc.constantFrom(0, 15, 30, 45), hours, asked, (minute, hourList, from) => {
          const expected = byTheRules(walls, minute, hourList).filter(
            (time) => time > from && time < start + 40 * HOUR,
          );
          const actual = previewRuns(
            { cron: `${minute} ${hourList.join()} * * *`, timezone },
            { from, count: Math.min(6, expected.length) },
          );
          expect({ timezone, runs: actual.map(Number) }).toEqual({ timezone, runs: expected.slice(0, 6) });
        });
        fc.assert(property, { seed, numRuns: changing.length > 0 ? 12 : 2 });
      }
    }
    expect(changes).toBeGreaterThan(200);
  });
});

describe('bounds', () => {
  it('gives runs strictly after from, and includes a run exactly on startAt or endAt', () => {
    expect(runs({ cron: '0 * * * *' }, '2027-01-01T00:00Z', 1)).toEqual(['2027-01-01T01:00Z']);
    for (const timing of [{ cron: '0 * * * *' }, { everyMs: 3_600_000 }]) {
      const bounded = { ...timing, startAt: '2027-01-01T05:00Z', endAt: '2027-01-01T06:00Z' };
      expect(runs(bounded, '2027-01-01T00:00Z')).toEqual(['2027-01-01T05:00Z', '2027-01-01T06:00Z']);
      expect(runs(bounded, '2027-01-01T05:20Z')).toEqual(['2027-01-01T06:00Z']);
    }
  });

  it('previews intervals, limits and one-offs', () => {
    expect(runs({ everyMs: 60_000, limit: 2 }, '2027-01-01T00:00Z')).toEqual([
      '2027-01-01T00:01Z',
      '2027-01-01T00:02Z',
    ]);
    expect(runs({ delayMs: 60_000 }, '2027-01-01T00:00Z')).toEqual(['2027-01-01T00:01Z']);
    expect(runs({ at: '2999-01-01T00:00Z' }, '2027-01-01T00:00Z')).toEqual(['2999-01-01T00:00Z']);
    expect(runs({ at: '2020-01-01T00:00Z' }, '2027-01-01T00:00Z')).toEqual([]);
  });
});

describe('input as people type it', () => {
  it.each([
    ['  0\t9\u00a0* *\r\n1\n', '0 9 * * 1'],
    ['0 9 * January Monday', '0 9 * 1 1'],
    ['0 9 * * SAT-SUN', '0 9 * * 0,6'],
    ['0 9 * * fri-MON', '0 9 * * 0,1,5,6'],
    ['0 9 * * MON-SUN', '0 9 * * *'],
    ['0 22-2 * * *', '0 0,1,2,22,23 * * *'],
    ['0 22-4/3 * NOV-FEB *', '0 1,4,22 * 1,2,11,12 *'],
    ['0 9 * * 0,7', '0 9 * * 0'],
    ['1-5,3 9 * * *', '1-5 9 * * *'],
    ['00 09 01 01 *', '0 9 1 1 *'],
    ['0 9, 17 * * *', '0 9,17 * * *'],
    [' @MIDNIGHT ', '0 0 * * *'],
    ['0 9 * * mon#2 # the second Monday', '0 9 * * 1#2'],
    ['0 9 l * ?', '0 9 L * *'],
    ['0 9 * * fril', '0 9 * * 5L'],
    ['0 0 9 ? * *', '0 9 * * *'],
    ['CRON_TZ=Asia/Tokyo 0 9 * * *', '0 0 * * *'],
    ['tz=asia/tokyo @daily #1', '0 15 * * *'],
  ])('reads %j as %j', (typed, clean) => {
    expect(runs({ cron: typed }, '2027-01-01T00:30Z', 12)).toEqual(runs({ cron: clean }, '2027-01-01T00:30Z', 12));
  });

  it.each([
    ['0 9 * * 1#2', ['2027-01-11T09:00Z', '2027-02-08T09:00Z']],
    ['0 9 L * *', ['2027-01-31T09:00Z', '2027-02-28T09:00Z']],
    ['0 9 * * 5L', ['2027-01-29T09:00Z', '2027-02-26T09:00Z']],
    ['0 9 3 * 5', ['2027-01-01T09:00Z', '2027-01-03T09:00Z']],
    ['10/20 * * * *', ['2027-01-01T00:10Z', '2027-01-01T00:30Z']],
  ])('runs %j', (cron, expected) => {
    expect(runs({ cron }, '2027-01-01T00:00Z', 2)).toEqual(expected);
  });

  it.each([
    [{ at: new Date('2027-03-04T09:00Z') }],
    [{ at: Date.UTC(2027, 2, 4, 9) }],
    [{ at: ' 2027-03-04 10:30:00.000+01:30 ' }],
    [{ at: '2027-03-04t04:00-05' }],
    [{ at: '2027-03-04 18:00', timezone: 'asia/tokyo' }],
    [{ at: '2027-03-04', timezone: 'America/Anchorage' }],
  ])('reads the time %j', (timing) => {
    expect(runs(timing, '2027-01-01T00:00Z')).toEqual(['2027-03-04T09:00Z']);
  });

  it('reads a local time in a clock change by the rules of cron', () => {
    const at = (text: string) => runs({ at: text, timezone: 'America/New_York' }, '2026-01-01T00:00Z')[0];

    expect(['2026-03-08 02:30', '2026-03-08 03:30', '2026-11-01 01:30', '2026-11-01 02:00'].map(at)).toEqual([
      '2026-03-08T07:30Z',
      '2026-03-08T07:30Z',
      '2026-11-01T05:30Z',
      '2026-11-01T07:00Z',
    ]);
  });

  it.each([
    [{ at: '2027-03-04 09:00' }, 'no offset'],
    [{ at: '03/04/2027' }, 'ambiguous'],
    [{ at: 'tomorrow' }, 'not ISO'],
    [{ at: '2027-02-30T09:00Z' }, 'does not exist'],
    [{ at: '2027-02-03T25:00Z' }, 'does not exist'],
    [{ at: 1_800_000_000 }, 'epoch seconds'],
    [{ at: 1.8e15 }, '9999'],
    [{ at: NaN }, 'NaN'],
    [{ at: new Date('x') }, 'invalid Date'],
    [{ delayMs: NaN }, 'NaN'],
    [{ delayMs: -1 }, 'delayMs'],
    [{ everyMs: 0 }, 'everyMs is 0'],
    [{ cron: '@daily', timezone: 'IST' }, 'abbreviation'],
    [{ cron: '@daily', timezone: 'Mars/Olympus' }, 'not a known time zone'],
    [{ cron: 'TZ=Asia/Tokyo @daily', timezone: 'UTC' }, 'Keep one'],
    [{ cron: '' }, 'empty'],
    [{ cron: ' # nothing' }, 'empty'],
    [{ cron: '0 9 * *' }, 'has 4 fields. Use 5'],
    [{ cron: '0 0 9 * * * 2027' }, 'has a year as its seventh field'],
    [{ cron: '0 10 * * ? *' }, 'AWS'],
    [{ cron: '0 0 30 2 *' }, 'never run'],
    [{ cron: '0 0 31 4,6 *' }, 'never run'],
    [{ cron: '60 * * * *' }, 'minute 60'],
    [{ cron: '*/0 * * * *' }, 'step of 0'],
    [{ cron: '0 9 15W * *' }, 'W (nearest'],
    [{ cron: 'H * * * *' }, 'Pass that key'],
    [{ cron: '0 9 * * funday' }, 'weekday field'],
    [{ cron: '@reboot' }, 'macro'],
    [{ cron: { $ne: null } }, 'Pass a string'],
    [{ cron: '@daily', delayMs: 1 }, 'delayMs and cron are set together'],
    [{ delayMs: 1, limit: 2 }, 'recurring'],
    [{ everyMs: 1, startAt: '2028-01-01T00:00Z', endAt: '2027-01-01T00:00Z' }, 'before startAt'],
    [{ cron: '@daily', timeZone: 'UTC' }, 'Did you mean "timezone"?'],
    [{ delay: 5 }, 'Did you mean "delayMs"?'],
  ])('refuses %j', (timing: any, cause) => {
    expect(() => previewRuns(timing)).toThrow(failure('INVALID_ARGUMENT', cause));
  });
});

it("takes a schedule's whole definition", () => {
  const rest: Required<Omit<ScheduleDefinition, keyof Timing>> = {
    topic: 'backup',
    payload: 1,
    key: 'backup',
    deliverTo: 'queues',
    source: { collection: 'disks', query: {} },
    misfire: 'skip',
    priority: 1,
    group: 'disks',
    overlap: 'skip',
  };

  expect(runs({ cron: '@daily', ...rest }, '2027-01-01T00:00Z', 1)).toEqual(['2027-01-02T00:00Z']);
});
