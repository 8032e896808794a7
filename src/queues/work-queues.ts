import { EventEmitter } from 'node:events';
import type { ClientSession, Filter } from 'mongodb';
import { ignore, settleWithin, within } from '../base/async';
import { Backlog } from '../base/backlog';
import {
  checkBoolean,
  checkFilter,
  checkName,
  checkNumber,
  checkOptions,
  checkText,
  describe,
  optional,
} from '../base/checks';
import { closed, invalid, MongodbEventsError } from '../base/errors';
import { Reporter } from '../base/reporter';
import { performance } from '../base/timers';
import { type Bus, busOf } from '../bus/bus';
import type { AnyPayload } from '../bus/types';
import { MAX_DELAY_MS } from '../calendar/instant';
import { checkLeaseOptions } from '../leases/options';
import { readPage } from '../leases/page';
import { Table } from '../leases/table';
import { Signals } from '../leases/wake-signals';
import { Bindings } from './bindings';
import { dueTopic, type JobDocument, JOBS, PROGRESS_TOPIC, REMOVED_TOPIC, toRecord } from './job-document';
import { checkHandlers, checkJob, checkJobFilter, checkTimeout, checkWorkOptions, doubtAbout } from './options';
import { type JobRef, Producer } from './producer';
import { queueStats } from './stats';
import type {
  Binding,
  CloseOptions,
  JobFilter,
  JobHandle,
  JobHandler,
  JobOptions,
  JobRecord,
  QueueStats,
  WaitOptions,
  Worker,
  WorkOptions,
  WorkQueuesEvents,
  WorkQueuesOptions,
} from './types';
import { Watcher } from './watcher';
import { QueueWorker, type WorkerServices } from './worker';

const PAGE_SIZE = 1000;
const REQUEST_TIMEOUT_MS = 30_000;
const CLOSE_TIMEOUT_MS = 10_000;
const FLUSH_DEADLINE_MS = 5000;

/** Under this key a WorkQueues shows its producer to the scheduler. */
export const PRODUCER = Symbol.for('graphql-mongodb-events.producer');

/** Durable subscribers: each queue that is bound to a topic gets a job, and one of its workers does it, at least once. */
export class WorkQueues extends EventEmitter<WorkQueuesEvents> {
  readonly #bus: Bus;
  readonly #bindings: Bindings;
  readonly #watcher: Watcher;
  readonly #services: WorkerServices;
  readonly #workers = new Set<QueueWorker>();
  readonly #warn: (message: string) => void;
  #state: 'open' | 'closing' | 'closed' = 'open';
  #closing: Promise<void> | undefined;

  constructor(options: WorkQueuesOptions) {
    super();
    checkOptions('the options of WorkQueues', options, ['pubsub', 'leaseMs', 'pollIntervalMs', 'retentionMs']);
    const bus = (this.#bus = busOf(options.pubsub));
    bus.checkOpen();
    const { leaseMs, pollIntervalMs } = checkLeaseOptions(options);
    const retentionMs = optional(checkNumber, 'retentionMs', options.retentionMs, 0, MAX_DELAY_MS) ?? 86_400_000;

    const { codec } = bus;
    const reporter = new Reporter(this);
    const warn = (this.#warn = (message: string): void => reporter.warn(message));
    const jobs = new Table<JobDocument>(bus, JOBS);
    const signals = Signals.join(bus, warn);
    this.#bindings = new Bindings(bus);
    const producer = new Producer(jobs, this.#bindings, signals, {
      warn,
      // While the database takes them, a burst of jobs is limited only by memory.
      backlog: new Backlog('jobs', bus.maxBacklogBytes, () => !bus.health.troubled),
    });
    this.#watcher = new Watcher(jobs, signals, {
      codec,
      pollIntervalMs: pollIntervalMs ?? 1000,
      onError: reporter.error,
    });
    this.#services = {
      ...{ jobs, signals, producer, codec, reporter, leaseMs, pollIntervalMs, retentionMs },
      instanceName: bus.channel.settings.sentBy,
      handleOf: (ref) => this.#handleOf(ref),
    };
    Object.defineProperty(this, PRODUCER, { value: producer });
    bus.dependents.add(this);
    // A transaction cannot write to a collection that was made after it began.
    jobs.ready().catch(ignore);
  }

  /** From now on the queue gets a job for each publish on the topic, in any process, whether or not a worker runs. */
  async bind(queue: string, topic: string, options: { pattern?: boolean } = {}): Promise<void> {
    this.#checkOpen();
    checkOptions('the options of bind', options, ['pattern']);
    const pattern = optional(checkBoolean, 'pattern', options.pattern) ?? false;
    await this.#bindings.add({ queue: checkText('queue', queue), topic: checkName('topic', topic), pattern });
    await this.#services.jobs.ready();
  }

  /** Resolves with whether there was such a binding. The queue keeps the jobs that it has. */
  async unbind(queue: string, topic: string): Promise<boolean> {
    this.#checkOpen();
    return this.#bindings.remove(checkText('queue', queue), checkName('topic', topic));
  }

  async bindings(filter: { queue?: string; topic?: string } = {}): Promise<Binding[]> {
    this.#checkOpen();
    checkFilter(filter, ['queue', 'topic']);
    return this.#bindings.list(
      Object.fromEntries(Object.entries(filter).map(([field, value]) => [field, checkName(field, value)])),
    );
  }

  /** Makes one job in each queue that is bound to the topic. */
  async publish<Result = AnyPayload>(
    topic: string,
    payload?: unknown,
    options: JobOptions = {},
  ): Promise<JobHandle<Result>[]> {
    this.#checkOpen();
    const { session, ...request } = checkJob(this.#bus.codec, topic, payload, options);
    return (await this.#services.producer.publish(request, session)).map((ref) => this.#handleOf(ref, session));
  }

  /** Publishes, and resolves with the first result that any queue gives. `timeoutMs` is 30 s by default. */
  async request<Result = AnyPayload>(
    topic: string,
    payload?: unknown,
    options: WaitOptions & { to?: string } = {},
  ): Promise<Result> {
    checkOptions('the options of request', options, ['timeoutMs', 'to']);
    const limitMs = checkTimeout({ timeoutMs: options.timeoutMs }) ?? REQUEST_TIMEOUT_MS;
    const started = performance.now();
    const late = (): Error =>
      new MongodbEventsError(
        'TIMEOUT',
        `The request was not stored within ${limitMs} ms. Check the database, or raise timeoutMs.`,
      );
    const handles = await within(this.publish(topic, payload, { to: options.to }), limitMs, late);
    if (handles.length === 0)
      throw invalid(`No queue is bound to the topic ${describe(topic)}, so nobody can reply. Call bind() first.`);

    const timeoutMs = Math.max(0, Math.ceil(limitMs - (performance.now() - started)));
    const answered = handles.length > 1 ? new AbortController() : undefined;
    const waits = handles.map(({ id }) =>
      this.#watcher.wait({ id, until: 'result', timeoutMs, signal: answered?.signal }),
    );
    try {
      return (await Promise.any(waits)) as Result;
    } catch (error) {
      throw (error as AggregateError).errors[0];
    } finally {
      answered?.abort();
    }
  }

  /** Starts a worker. Give one handler, or one for each topic with `'*'` as the fallback. */
  work<Payload = AnyPayload>(
    queue: string,
    handlers: JobHandler<Payload> | Record<string, JobHandler<Payload>>,
    options: WorkOptions = {},
  ): Worker {
    if (this.#state !== 'open') throw closed('WorkQueues');
    checkText('queue', queue);
    const byTopic = checkHandlers(handlers);
    const worker = new QueueWorker(queue, byTopic, checkWorkOptions(options), this.#services);
    const doubt = doubtAbout(queue, byTopic);
    if (doubt) this.#warn(doubt);
    this.#workers.add(worker);
    return {
      close: async (closeOptions) => {
        await worker.close(checkTimeout(closeOptions) ?? CLOSE_TIMEOUT_MS);
        this.#workers.delete(worker);
      },
    };
  }

  /** Jobs in the order of their ids, which is about the order of their creation. */
  async find(filter: JobFilter = {}): Promise<JobRecord[]> {
    this.#checkOpen();
    const { query, limit = PAGE_SIZE } = checkJobFilter(filter);
    const docs = await this.#services.jobs.once((jobs) =>
      readPage(jobs.find(query, { sort: { _id: 1 }, limit }), 'jobs'),
    );
    for (const doc of docs) this.#services.jobs.checkVersion(doc);
    return docs.map((doc) => toRecord(doc, this.#bus.codec));
  }

  /** Deletes jobs in any state, and resolves with their number. A running one has its `signal` aborted. */
  async remove(filter: JobFilter): Promise<number> {
    this.#checkOpen();
    const { query, limit } = checkJobFilter(filter);
    if (Object.keys(query).length === 0)
      throw invalid('The filter is empty, and would remove every job. Name a queue or a state.');
    return this.#change(query, limit, async (ids) => {
      const { deletedCount } = await this.#services.jobs.once((jobs) =>
        jobs.deleteMany({ ...query, _id: { $in: ids } }),
      );
      this.#services.signals.send(PROGRESS_TOPIC, ids);
      if (query.state === undefined || query.state === 'running') this.#services.signals.send(REMOVED_TOPIC, ids);
      return deletedCount;
    });
  }

  /** Makes dead jobs due now, with all their attempts again, and resolves with their number. */
  async retry(filter: JobFilter = {}): Promise<number> {
    this.#checkOpen();
    const { query, limit } = checkJobFilter(filter);
    if ((query.state ??= 'dead') !== 'dead')
      throw invalid(`Only dead jobs can be retried. Leave state out, or use 'dead'.`);
    return this.#change(query, limit, async (ids, queues) => {
      const due = new Date(this.#bus.database.clock.now());
      const update = {
        $set: { state: 'waiting', attempts: 0, due, runAt: due },
        $unset: { finishedAt: true, claims: true, trial: true },
      } as const;
      const { modifiedCount } = await this.#services.jobs.once((jobs) =>
        jobs.updateMany({ ...query, _id: { $in: ids } }, update),
      );
      for (const queue of queues) this.#services.signals.sendDue(dueTopic(queue), due.getTime());
      return modifiedCount;
    });
  }

  /** Figures for each queue, by its name. It reads every kept job. */
  async stats(): Promise<Record<string, QueueStats>> {
    this.#checkOpen();
    const [bindings] = await Promise.all([this.#bindings.list({}), this.#services.jobs.ready()]);
    const queues = bindings.map(({ queue }) => queue);
    return this.#services.jobs.once((jobs) => queueStats(jobs, queues, this.#bus.database.clock.after(1)));
  }

  /** Closes every worker. Callers that still wait for a job get `CLOSED`. */
  async close(options?: CloseOptions): Promise<void> {
    const timeoutMs = checkTimeout(options) ?? CLOSE_TIMEOUT_MS;
    return (this.#closing ??= this.#close(timeoutMs));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(timeoutMs: number): Promise<void> {
    // Running handlers may still publish and wait.
    this.#state = 'closing';
    await Promise.all([...this.#workers].map((worker) => worker.close(timeoutMs)));
    this.#state = 'closed';
    this.#watcher.close();
    await settleWithin(this.#services.producer.flush(), FLUSH_DEADLINE_MS);
    await this.#services.signals.leave(this.#warn);
    this.#bus.dependents.delete(this);
  }

  #checkOpen(): void {
    if (this.#state === 'closed') throw closed('WorkQueues');
  }

  #handleOf<Result>({ id, queue }: JobRef, session?: ClientSession): JobHandle<Result> {
    const wait = async (until: 'received' | 'result', options?: WaitOptions): Promise<unknown> =>
      this.#watcher.wait({ id, until, session, timeoutMs: checkTimeout(options) });
    return {
      id,
      queue,
      received: (options) => wait('received', options) as Promise<void>,
      result: (options) => wait('result', options) as Promise<Result>,
    };
  }

  /** Applies `change` to the matching jobs a page at a time, so that no single command holds the database long. */
  async #change(
    query: Filter<JobDocument>,
    limit = Infinity,
    change: (ids: string[], queues: Set<string>) => Promise<number>,
  ): Promise<number> {
    await this.#services.jobs.ready();
    let changed = 0;
    for (let after = '', left = limit; left > 0; left -= PAGE_SIZE) {
      const options = { sort: { _id: 1 }, projection: { queue: 1 }, limit: Math.min(left, PAGE_SIZE) } as const;
      const page = await this.#services.jobs.once((jobs) =>
        jobs.find({ $and: [query, { _id: { $gt: after } }] }, options).toArray(),
      );
      if (page.length > 0)
        changed += await change(
          page.map(({ _id }) => _id),
          new Set(page.map(({ queue }) => queue)),
        );
      if (page.length < PAGE_SIZE) break;
      after = page.at(-1)!._id;
    }
    return changed;
  }
}
