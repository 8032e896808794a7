import dayjs from 'dayjs';
import { DateTime, Duration } from 'luxon';
import moment from 'moment';
import { Temporal } from 'temporal-polyfill';
import { followCollection, previewRuns } from '../../src';
import OldScheduler from '../../src/adapters/mongo-scheduler-more';
import { cleanUp, closeLater, failure, freshDb, next, open, until } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';

const TEXT = '2090-03-04T09:00:00.123Z';
const DATE = new Date(TEXT);
const [BEFORE, AFTER] = [new Date(+DATE - 1), new Date(+DATE + 1)];

describe.each([
  ['Day.js', dayjs(TEXT), TEXT],
  ['Moment', moment(TEXT).utcOffset(120), TEXT],
  ['Luxon', DateTime.fromISO(TEXT, { zone: 'Asia/Tokyo' }), DATE],
  ['Temporal', Temporal.Instant.from(TEXT), TEXT],
])('a value of %s', (_, value, sent) => {
  it('is ISO text in a payload, or the Date of its toBSON', async () => {
    const pubsub = open(freshDb());
    const received = pubsub.asyncIterator('t');
    await pubsub.publish('t', { value });

    expect(await next(received)).toEqual({ value: sent });
  });

  it('is an instant for schedules and jobs', async () => {
    const pubsub = open(freshDb());
    const [scheduler, queues] = [openScheduler(null!, { pubsub }), openQueues(null!, { pubsub })];
    await scheduler.scheduleMany([BEFORE, value, AFTER].map((at) => ({ topic: 't', at })));
    await queues.bind('q', 't');
    queues.work('q', (job) => job.retryAt(value));
    await queues.publish('t', 'delayed', { at: value });
    await queues.publish('t', 'retried');
    await until(async () => (await queues.find({ state: 'waiting' })).some(({ attempts }) => attempts > 0));

    expect(await scheduler.list({ from: value, to: value })).toMatchObject([{ at: DATE }]);
    expect(await queues.find({})).toMatchObject([{ runAt: DATE }, { runAt: DATE }]);
    expect(previewRuns({ everyMs: 1, startAt: value, endAt: value })).toEqual([DATE]);
  });

  it('is a date in the filter and the start of followCollection', async () => {
    const things = freshDb().collection('things');
    await things.insertMany([BEFORE, DATE, AFTER].map((at) => ({ at })));
    const first = async (options: object) => {
      const iterator = followCollection(things, options);
      cleanUp(() => iterator.return());
      return (await next(iterator)).document.at;
    };

    expect(await first({ after: 'earliest', filter: { at: { $gte: value } } })).toEqual(DATE);
    expect(await first({ after: value, trackField: 'at' })).toEqual(AFTER);
  });

  it('is a date for the replacement of mongo-scheduler-more', async () => {
    const db = freshDb();
    const scheduler = closeLater(new OldScheduler(db));
    await db.collection('things').insertOne({ at: DATE });
    await scheduler.schedule({ name: 'later', after: value });
    await scheduler.schedule({ name: 'now', collection: 'things', query: { at: value } });

    expect(await new Promise((resolve) => scheduler.once('now', (_, docs) => resolve(docs)))).toHaveLength(1);
    expect(await scheduler.list({ query: { 'conditions.after': value } })).toMatchObject([{ name: 'later' }]);
    expect(await scheduler.remove({ name: 'later', after: value })).toMatchObject({ deletedCount: 1 });
  });
});

it.each([[dayjs('x')], [moment.invalid()], [DateTime.fromISO('x')]])('refuses an invalid date (%#)', async (at) => {
  const db = freshDb();

  await expect(open(db).publish('t', { at })).rejects.toThrow('payload.at is an invalid date');
  expect(() => previewRuns({ at })).toThrow('at is an invalid Date');
  expect(() => followCollection(db.collection('things'), { filter: { at } })).toThrow('filter holds an invalid date');
});

it('reads a time with no zone only in a named one, and no duration as a time', () => {
  const at: any = Temporal.PlainDateTime.from('2090-03-04T18:00:00.123');

  expect(previewRuns({ at, timezone: 'Asia/Tokyo' })).toEqual([DATE]);
  expect(() => previewRuns({ at })).toThrow('no offset');
  for (const duration of [moment.duration(5, 'm'), Duration.fromMillis(5)] as any[]) {
    expect(() => previewRuns({ at: duration })).toThrow(failure('INVALID_ARGUMENT', 'not ISO'));
  }
});
