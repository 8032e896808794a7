// Loops and shared writes serve many callers, and belong to the trace of none.
import { trace } from '@opentelemetry/api';
import { instrument } from '../../src/telemetry';
import { freshDb, next, open, STANDALONE } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';
import { inSpan, mark, registerSdk, setUp } from './support';

it('sends no command of a loop or a shared write in the trace of the call that started it', async () => {
  registerSdk();
  const db = freshDb(STANDALONE, { monitorCommands: true });
  const { pubsub, queues, scheduler } = await setUp({}, db);
  await scheduler.schedule({ key: 'k', topic: 'other', cron: '0 0 1 1 *' });
  await scheduler.pause('k');
  const commands = { traced: [] as string[], all: new Set<string>() };
  db.client.on('commandStarted', ({ commandName }) => {
    commands.all.add(commandName);
    if (trace.getActiveSpan() && commandName !== 'hello') commands.traced.push(commandName);
  });

  await inSpan('request', async () => {
    const messages = pubsub.messages('t');
    await pubsub.publish('t', 1);
    const [handle] = await queues.publish('work', 1, { group: 'g' });
    const result = handle!.result();
    queues.work(
      'q',
      async (job) => {
        job.progress(1);
        if (job.topic === 'work') await (await job.followUp('work more'))[0]!.received();
      },
      { concurrency: 2 },
    );
    await result;
    await next(pubsub.messages('t', { after: 'earliest' }));
    await Promise.all([
      queues.pause('q'),
      queues.cancel({ queue: 'q' }),
      queues.retry(),
      queues.remove({ queue: 'q' }),
    ]);
    await Promise.all([scheduler.start(), scheduler.resume('k'), scheduler.resumeAll()]);
    await scheduler.schedule({ topic: 't', payload: 2 });
    await next(messages);
    await next(messages);
    await db.command({ ping: 1 });
  });

  expect([...commands.all]).toEqual(expect.arrayContaining(['getMore', 'insert', 'update']));
  expect(commands.traced).toEqual(['ping']);
});

it.each(['before', 'after'])(
  'keeps handlers and listeners out of the trace that started their loop %s instrument',
  async (when) => {
    const { path } = registerSdk();
    const db = freshDb();
    const pubsub = open(db);
    const queues = openQueues(db, { pubsub });
    const scheduler = openScheduler(db, { pubsub }).on('fired', () => mark('fired'));
    pubsub.on('error', () => mark('error'));
    if (when === 'after') instrument(pubsub);
    await inSpan('start', async () => {
      await pubsub.subscribe('t', (name) => (name === 'bad' ? JSON.parse('{') : mark(name)));
      queues.work('q', () => mark('job'));
      await Promise.all([scheduler.start(), queues.bind('q', 'work')]);
    });
    if (when === 'before') instrument(pubsub);

    const plain = open(db);
    await Promise.all([plain.publish('t', 'message'), plain.publish('t', 'bad')]);
    await openQueues(db, { pubsub: plain }).publish('work');
    await openScheduler(db, { pubsub: plain }).schedule({ topic: 't', payload: 'scheduled' });

    expect(await Promise.all(['message', 'job', 'scheduled', 'fired', 'error'].map(path))).toEqual([
      'process > message',
      'process q > job',
      'send > process > scheduled',
      'fired',
      'error',
    ]);
  },
);
