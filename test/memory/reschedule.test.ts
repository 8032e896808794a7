import { failure, nextEvent, until } from '../support/harness';
import { HOUR, STORAGES } from './support';

describe.each(STORAGES)('reschedule, on %s,', (_, start) => {
  async function setUp() {
    const { queues } = await start();
    await queues.bind('q', 't');
    const publish = async (payload: unknown, options = {}) => (await queues.publish('t', payload, options))[0]!;
    return { queues, publish };
  }

  it.each([undefined, 'g'])('runs a delayed job and then its retry now, in the group %s', async (group) => {
    const { queues, publish } = await setUp();
    queues.work('q', ({ attempt }) => (attempt === 1 ? Promise.reject(new Error('No.')) : attempt), {
      backoff: () => HOUR,
    });
    const handle = await publish(0, { delayMs: HOUR, group });

    const failed = nextEvent(queues, 'failed');
    expect(await queues.reschedule({ id: handle.id }, { delayMs: 0 })).toBe(1);
    await failed;
    expect(await queues.reschedule({ queue: 'q' }, { at: new Date(0) })).toBe(1);

    expect(await handle.result()).toBe(2);
    expect(await queues.reschedule({ queue: 'q' }, { delayMs: 0 })).toBe(0);
  });

  it('lets the rest of a group pass a job that is put off', async () => {
    const { queues, publish } = await setUp();
    const [first] = await Promise.all([0, 1, 2].map((n) => publish(n, { group: 'g' })));
    const ran: number[] = [];

    await queues.reschedule({ id: first!.id }, { delayMs: HOUR });
    queues.work('q', ({ payload }) => void ran.push(payload));

    await until(() => ran.length === 2);
    expect([ran, await queues.find({ id: first!.id })]).toMatchObject([[1, 2], [{ state: 'waiting' }]]);
  });

  it('refuses an empty filter, another state and a missing time', async () => {
    const { queues } = await setUp();

    await expect(queues.reschedule({}, { delayMs: 0 })).rejects.toEqual(failure('INVALID_ARGUMENT', 'filter is empty'));
    await expect(queues.reschedule({ state: 'dead' }, { delayMs: 0 })).rejects.toEqual(
      failure('INVALID_ARGUMENT', 'Only waiting'),
    );
    await expect(queues.reschedule({ queue: 'q' }, {})).rejects.toEqual(
      failure('INVALID_ARGUMENT', 'Pass at or delayMs'),
    );
  });
});
