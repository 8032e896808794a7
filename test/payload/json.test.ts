import { ObjectId } from 'mongodb';
import { MongodbPubSub } from '../../src';
import { createMemoryEvents } from '../../src/memory';
import { closeLater, failure, freshDb, next, open, record } from '../support/harness';

const [id, since] = [new ObjectId(), new Date(5)];
const SHOWN = { id, since, profile: { name: 'Ann' } };

class User {
  id = id;
  since = since;
  password = 'hunter2';
  profile = { name: 'Ann', token: 'abc123' };

  toJSON() {
    return { ...this, password: undefined, profile: { name: this.profile.name } };
  }
}

async function roundTrip(value: unknown, options = {}) {
  const pubsub = open(freshDb(), options);
  const [received, warnings] = [pubsub.asyncIterator('t'), record(pubsub, 'warning')];
  await pubsub.publish('t', value);
  await pubsub.publish('t', value);
  return { received: await next(received), warnings: warnings.map(({ message }) => message) };
}

describe("instances: 'json'", () => {
  const options = { instances: 'json' } as const;

  it('sends what toJSON() shows at any depth, with dates and BSON values kept', async () => {
    class Team {
      lead = new User();
    }
    const withBson = { secret: 1, toBSON: () => ({ secret: 1 }), toJSON: () => ({ open: 2n ** 60n }) };

    const { received, warnings } = await roundTrip(
      { users: [new User()], team: new Team(), withBson, no: undefined },
      options,
    );

    expect(received).toEqual({ users: [SHOWN], team: { lead: SHOWN }, withBson: { open: 2n ** 60n }, no: null });
    expect([Object.keys(received.users[0]), warnings]).toEqual([Object.keys(SHOWN), []]);
  });

  it('holds for schedules, jobs, progress and results', async () => {
    const { queues, scheduler, settle } = closeLater(await createMemoryEvents({ pubsub: options }));
    await queues.bind('q', 'job');
    queues.work('q', (job) => (job.progress(new User()), new User()));

    await queues.publish('job', new User());
    await scheduler.schedule({ topic: 'job', payload: new User(), deliverTo: 'queues' });
    await settle();

    const stored = (await queues.find()).map(({ payload, progress, result }) => [payload, progress, result]);
    expect(stored.flat()).toEqual(Array(6).fill(SHOWN));
  });

  it('refuses an instance whose toJSON() throws, and does not send its fields', async () => {
    const user = Object.assign(new User(), { profile: undefined });

    await expect(open(freshDb(), options).publish('t', { users: [user] })).rejects.toEqual(
      failure('INVALID_ARGUMENT', 'The toJSON() of payload.users[0] threw'),
    );
  });

  it.each([
    [{ instances: 'JSON' }, "Use one of 'fields', 'json'"],
    [{ ...options, serializer: { serialize: String, deserialize: String } }, 'no effect on what a serializer stores'],
  ])('refuses %j', (given, text) => {
    expect(() => new MongodbPubSub({ connectionDb: freshDb(), ...(given as object) })).toThrow(
      failure('INVALID_ARGUMENT', text),
    );
  });
});

describe("instances: 'fields'", () => {
  it('sends what toJSON() hides, and warns once for the class with the names and no value', async () => {
    const { received, warnings } = await roundTrip([new User(), Object.assign(new User(), { extra: 1 })]);

    expect(received[0]).toEqual({ ...new User() });
    expect(warnings).toEqual([expect.stringMatching(/User .*: password, profile\.token\. .*instances: 'json'/)]);
    expect(warnings[0]).not.toMatch(/hunter2|abc123/);
  });

  it('says nothing of a toJSON() that hides nothing', async () => {
    class Point {
      x = 1;
      toJSON() {
        return { x: this.x, more: 2 };
      }
    }

    expect(await roundTrip(new Point())).toEqual({ received: { x: 1 }, warnings: [] });
  });
});
