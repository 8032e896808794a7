import { type BatchObservableResult, createNoopMeter, type Meter, metrics, type Observable } from '@opentelemetry/api';
import { within } from '../base/async';
import { detach } from '../base/async-context';
import { toError } from '../base/errors';
import { type Bus, busOf, type Dependent } from '../bus/bus';
import type { AnyPayload } from '../bus/types';
import { Notifier } from '../leases/notifier';
import { openTable } from '../tables/table';
import type { MongodbPubSub } from '../pubsub/pubsub';
import { JOBS } from '../queues/indexes';
import type { JobDocument } from '../queues/job-document';
import { SettingsStore } from '../queues/settings';
import { SCOPE } from './conventions';
import { checkMonitorOptions, type MonitorOptions } from './options';
import { EMPTY_QUEUE, type QueueReading, readQueues } from './queue-readings';

const PREFIX = 'messaging.mongodb.';
const MAX_COUNT = 50_000;
/** Well under the 10 s for which Prometheus waits, so that a scrape still brings the process's own figures. */
const READ_DEADLINE_MS = 3000;
/** The SDK keeps no more series than this for a metric either. */
const MAX_REMEMBERED_QUEUES = 2000;

type Stop = () => unknown;

/** Reports the state of an instance, and of its queues and schedules, at each scrape, until it closes or the result is called. */
export function monitor(pubsub: MongodbPubSub<AnyPayload>, options: MonitorOptions = {}): () => void {
  const bus = busOf(pubsub);
  checkMonitorOptions(options);
  bus.checkOpen();
  const meter = (options.meterProvider ?? metrics).getMeter(SCOPE);
  if (meter === createNoopMeter())
    bus.warn('monitor() has no effect yet. Call it after the OpenTelemetry SDK starts, or pass meterProvider.');

  const stops = [observeProcess(meter, pubsub, bus)];
  if (options.queues || options.scheduler) stops.push(observeDatabase(meter, bus, { ...options }));
  const dependent: Dependent = {
    stop: async () => {},
    close: async () => {
      bus.dependents.delete(dependent);
      await Promise.all(stops.splice(0).map((stop) => stop()));
    },
  };
  bus.dependents.add(dependent);
  return () => void dependent.close();
}

function observeProcess(meter: Meter, pubsub: MongodbPubSub<AnyPayload>, bus: Bus): Stop {
  const counter = (name: string, description: string): Observable =>
    meter.createObservableCounter(PREFIX + name, { description });
  const instruments = {
    ready: gauge(meter, 'ready', "1 while the status is 'ready'."),
    backlog: gauge(meter, 'backlog', 'Publishes that are waiting for the database.'),
    subscribers: gauge(meter, 'subscribers', 'Open subscriptions.'),
    gaps: counter('gaps', 'Times that messages may have been missed.'),
    dropped: counter('dropped', 'Messages that a full iterator had no room for.'),
    reconnects: counter('reconnects', 'Outages that have ended.'),
  };
  const labels = { 'messaging.mongodb.channel': bus.channel.settings.name };
  return register(meter, instruments, (result) => {
    const values = { ...pubsub.stats(), ready: Number(pubsub.status === 'ready') };
    for (const [name, instrument] of Object.entries(instruments))
      result.observe(instrument, values[name as keyof typeof instruments], labels);
  });
}

function observeDatabase(meter: Meter, bus: Bus, { queues, scheduler, maxCount }: MonitorOptions): Stop {
  const ofQueue = {
    waiting: gauge(meter, 'jobs.waiting', 'Jobs that wait, whether or not they are due.'),
    running: gauge(meter, 'jobs.running', 'Jobs that a worker holds.'),
    stalled: gauge(meter, 'jobs.stalled', 'Running jobs whose lease has run out.'),
    dead: gauge(meter, 'jobs.dead', 'Jobs that have failed for good or were cancelled.'),
    oldestDueSeconds: gauge(meter, 'jobs.oldest_due_age', 'How long the oldest due job has waited.', 's'),
    isCapped: gauge(meter, 'jobs.capped', '1 if the queue has more waiting or dead jobs than were counted.'),
    isPaused: gauge(meter, 'queue.paused', '1 while the queue is paused.'),
  } satisfies Record<keyof QueueReading, Observable>;
  const failedSchedules = gauge(meter, 'schedules.failed', 'Schedules that wait for a new definition.');
  const success = gauge(meter, 'scrape.success', '1 if this scrape could read jobs and schedules.');
  const labels = { 'messaging.mongodb.channel': bus.channel.settings.name };

  const warn = (message: string): void => bus.warn(message);
  const jobs = openTable<JobDocument>(bus, JOBS);
  const notifier = Notifier.join(bus, warn);
  const settings = new SettingsStore(jobs.meta(), notifier);
  const read = sharing(() =>
    Promise.all([
      queues && readQueues(jobs, settings, maxCount ?? MAX_COUNT),
      queues?.bindings(),
      scheduler?.count({ status: 'failed' }),
    ]),
  );
  // The SDK repeats the last value of a series that is left out, so a queue that is gone has to be reported as empty.
  const known = new Set<string>();

  const unregister = register(meter, { ...ofQueue, failedSchedules, success }, async (result) => {
    const late = (): Error => new Error(`The database has not answered within ${READ_DEADLINE_MS} ms.`);
    const outcome = await within(read(), READ_DEADLINE_MS, late).catch((error: unknown) => {
      if (!bus.closed) warn(`The metrics of jobs and schedules are stale: ${toError(error).message}`);
    });
    result.observe(success, outcome ? 1 : 0, labels);
    if (!outcome) return;

    const [readings = new Map<string, QueueReading>(), bindings = [], failed] = outcome;
    if (failed !== undefined) result.observe(failedSchedules, failed, labels);
    for (const queue of [...readings.keys(), ...bindings.map(({ queue }) => queue)]) known.add(queue);
    for (const queue of known) {
      const reading = readings.get(queue) ?? EMPTY_QUEUE;
      const queueLabels = { ...labels, 'messaging.consumer.group.name': queue };
      for (const [name, instrument] of Object.entries(ofQueue))
        result.observe(instrument, Number(reading[name as keyof QueueReading]), queueLabels);
    }
    if (known.size > MAX_REMEMBERED_QUEUES) known.clear();
  });
  return () => Promise.all([unregister(), notifier.leave(warn)]);
}

/** Scrapes that overlap share one read, so that a slow database is not asked more. */
function sharing<T>(read: () => Promise<T>): () => Promise<T> {
  let running: Promise<T> | undefined;
  return () => (running ??= detach(read).finally(() => (running = undefined)));
}

function gauge(meter: Meter, name: string, description: string, unit = ''): Observable {
  return meter.createObservableGauge(PREFIX + name, { description, unit });
}

function register(
  meter: Meter,
  instruments: Record<string, Observable>,
  callback: (result: BatchObservableResult) => void | Promise<void>,
): Stop {
  meter.addBatchObservableCallback(callback, Object.values(instruments));
  return () => meter.removeBatchObservableCallback(callback, Object.values(instruments));
}
