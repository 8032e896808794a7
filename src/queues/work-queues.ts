import { EventEmitter } from 'node:events';
import type { ClientSession } from 'mongodb';
import { ignore, settleWithin } from '../base/async';
import { captureContext, detach } from '../base/async-context';
import { Backlog } from '../base/backlog';
import {
  checkBoolean,
  checkFilter,
  checkName,
  checkNumber,
  checkOptions,
  checkSignal,
  checkText,
  optional,
} from '../base/checks';
import { closed } from '../base/errors';
import { Reporter } from '../base/reporter';
import type { UntypedOnly } from '../base/type-maps';
import { warnOfUnknownOptions } from '../base/unknown-options';
import { type Bus, busOf, type Dependent } from '../bus/bus';
import type { AnyPayload } from '../bus/types';
import { MAX_DELAY_MS } from '../calendar/instant';
import { inTransaction, type SessionHandle, type SessionOption } from '../database/sessions';
import { Notifier } from '../leases/notifier';
import { checkLeaseOptions } from '../leases/options';
import { openTable } from '../leases/table';
import type { CloseOptions, TopicOf } from '../pubsub/types';
import { JobAdmin, type NewOccurrence } from './admin';
import { Bindings } from './bindings';
import { Dependencies } from './dependencies';
import { checkFindFilter } from './filters';
import { Groups } from './groups';
import { callerOf, warnOfHotReload } from './hot-reload';
import { JOBS } from './indexes';
import { type JobDocument, toRecord } from './job-document';
import type { AnyJobs, JobMap, PayloadArguments, ResultOf } from './job-types';
import { Links } from './links';
import { checkHandlers, checkJob, checkLimits, checkTime, checkTimeout, checkWorkOptions, doubtAbout } from './options';
import { type JobRef, type JobRequest, Producer } from './producer';
import { firstResult } from './request';
import { type Settings, type SettingsChange, SettingsStore } from './settings';
import { queueStats } from './stats';
import { JobStore } from './store';
import type {
  Binding,
  HandlersOf,
  JobFilter,
  JobHandle,
  JobHandler,
  JobOptions,
  JobRecord,
  JobRecordOf,
  QueueLimits,
  QueueStats,
  RequestOptions,
  WaitOptions,
  Worker,
  WorkOptions,
  WorkQueuesEvents,
  WorkQueuesOptions,
} from './types';
import { watchJob } from './watch';
import { Watcher } from './watcher';
import { QueueWorker, type WorkerServices } from './worker';

type PublishJobOptions = JobOptions<SessionHandle | null>;
type Handlers<Payload = AnyPayload> = JobHandler<Payload> | Record<string, JobHandler<Payload>>;

const CLOSE_TIMEOUT_MS = 10_000;
const FLUSH_DEADLINE_MS = 5000;

/** Under this key a WorkQueues shows its producer to the scheduler and to feeds of changes. */
const PRODUCER = Symbol.for('graphql-mongodb-events.producer');

export interface ScheduledJobs {
  publish(request: JobRequest): Promise<unknown>;
  /** The bound queues of each topic. */
  queuesOf(topics: string[]): Promise<Map<string, string[]>>;
  /** Resolves with the queues that get no job. */
  applyOverlapPolicy(occurrence: NewOccurrence): Promise<Set<string>>;
}

export function producerOf(queues: object): ScheduledJobs | undefined {
  return (queues as { [PRODUCER]?: ScheduledJobs })[PRODUCER];
}

/** Durable subscribers: each queue that is bound to a topic gets a job, and one of its workers does it, at least once. */
export class WorkQueues<Jobs extends JobMap = AnyJobs> extends EventEmitter<WorkQueuesEvents<Jobs>> {
  static {
    warnOfUnknownOptions(
      this.prototype,
      {
        ...{ cancel: [1, 'session'], remove: [1, 'session'], retry: [1], find: [1], stats: [0] },
        ...{ unbind: [2], bindings: [1], configure: [2], pause: [1], resume: [1] },
      },
      (queues, message) => queues.#warn(message),
    );
  }

  readonly #bus: Bus;
  readonly #bindings: Bindings;
  readonly #watcher: Watcher;
  readonly #admin: JobAdmin;
  readonly #services: Omit<WorkerServices, 'inContext'>;
  readonly #workers = new Set<QueueWorker>();
  readonly #warn: (message: string) => void;
  readonly #dependent: Dependent = { stop: (timeoutMs) => this.#stop(timeoutMs), close: () => this.close() };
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
    const store = new JobStore(openTable<JobDocument>(bus, JOBS, warn));
    const notifier = Notifier.join(bus, warn);
    const bindings = (this.#bindings = new Bindings(bus, warn));
    const settings = new SettingsStore(store.table.meta(), notifier);
    const onError = (error: unknown): void => void (this.#state === 'open' && reporter.error(error));
    const groups = new Groups(store, notifier, onError);
    const links = new Links(store, settings, retentionMs);
    const dependencies = new Dependencies({ store, notifier, groups, links, onError });
    const shared = {
      ...{ store, notifier, settings, groups, links, dependencies },
      ...{ codec, reporter, retentionMs, observable: bus },
    };
    // While the database takes them, a burst of jobs is limited only by memory.
    const backlog = new Backlog('jobs', bus.maxBacklogBytes, () => !bus.isFailing);
    const producer = new Producer({ ...shared, bindings, backlog, warn });
    this.#admin = new JobAdmin(shared);
    this.#watcher = new Watcher(store, notifier, {
      codec,
      pollIntervalMs: pollIntervalMs ?? 1000,
      onError: reporter.error,
    });
    this.#services = {
      ...{ ...shared, producer, leaseMs, pollIntervalMs },
      time: bus.database.time,
      instanceName: bus.channel.settings.sentBy,
      handleOf: (ref) => this.#handleOf(ref),
    };
    const value: ScheduledJobs = {
      publish: (request) => producer.publish(request),
      queuesOf: (topics) => bindings.queuesOf(topics),
      applyOverlapPolicy: (occurrence) => this.#admin.applyOverlapPolicy(occurrence),
    };
    for (const each of [this, this.#dependent]) Object.defineProperty(each, PRODUCER, { value });
    bus.dependents.add(this.#dependent);
    // A transaction cannot write to a collection that was made after it began.
    store.table.ready().catch(ignore);
  }

  /** From now on the queue gets a job for each publish on the topic, in any process, whether or not a worker runs. */
  bind(queue: string, topic: string, options: { pattern: true }): Promise<void>;
  bind(queue: string, topic: TopicOf<Jobs>, options?: { pattern?: boolean }): Promise<void>;
  async bind(queue: string, topic: string, options: { pattern?: boolean } = {}): Promise<void> {
    this.#checkOpen();
    checkOptions('the options of bind', options, ['pattern']);
    const pattern = optional(checkBoolean, 'pattern', options.pattern) ?? false;
    const binding = { queue: checkText('queue', queue), topic: checkName('topic', topic), pattern };
    await detach(() => this.#services.settings.restore(queue));
    await this.#bindings.add(binding);
    await this.#services.store.table.ready();
  }

  /** Resolves with whether there was such a binding. The queue keeps its jobs. With no binding and no unfinished job left, its limits and its pause go. */
  async unbind(queue: string, topic: string): Promise<boolean> {
    this.#checkOpen();
    const wasBound = await this.#bindings.remove(checkText('queue', queue), checkName('topic', topic));
    const { settings, store } = this.#services;
    const isUnused = async ({ linked }: Settings): Promise<boolean> =>
      !(await this.#bindings.hasQueue(queue)) &&
      !(linked && (await store.hasBlocked(queue))) &&
      !(await store.hasUnfinished(queue));
    await detach(() => settings.remove(queue, isUnused));
    return wasBound;
  }

  async bindings(filter: { queue?: string; topic?: string } = {}): Promise<Binding[]> {
    this.#checkOpen();
    checkFilter(filter, ['queue', 'topic']);
    return this.#bindings.list(
      Object.fromEntries(Object.entries(filter).map(([field, value]) => [field, checkName(field, value)])),
    );
  }

  /** Makes one job in each queue that is bound to the topic. */
  publish<Result = AnyPayload>(
    topic: string,
    payload?: unknown,
    options?: PublishJobOptions,
    ...none: UntypedOnly<Jobs>
  ): Promise<JobHandle<Result>[]>;
  publish<Topic extends TopicOf<Jobs>>(
    topic: Topic,
    ...rest: PayloadArguments<Jobs, Topic, PublishJobOptions>
  ): Promise<JobHandle<ResultOf<Jobs, Topic>>[]>;
  async publish(topic: string, payload?: unknown, options: PublishJobOptions = {}): Promise<JobHandle[]> {
    this.#checkOpen();
    const bus = this.#bus;
    const request = checkJob(bus.codec, topic, payload, options);
    const session = bus.sessionOf(options.session);
    const refs = await bus.database.sessions.run(session, () => this.#services.producer.publish(request, session));
    return refs.map((ref) => this.#handleOf(ref, session));
  }

  /** Publishes, and resolves with the first result that any queue gives. `timeoutMs` is 30 s by default. */
  request<Result = AnyPayload>(
    topic: string,
    payload?: unknown,
    options?: RequestOptions,
    ...none: UntypedOnly<Jobs>
  ): Promise<Result>;
  request<Topic extends TopicOf<Jobs>>(
    topic: Topic,
    ...rest: PayloadArguments<Jobs, Topic, RequestOptions>
  ): Promise<ResultOf<Jobs, Topic>>;
  async request(topic: string, payload?: unknown, options: RequestOptions = {}): Promise<unknown> {
    const publish = (given: JobOptions<null>): Promise<JobHandle[]> =>
      (this as unknown as WorkQueues).publish(topic, payload, given);
    return firstResult(topic, options, publish, this.#watcher, this.#services.time);
  }

  /** Starts a worker. Give one handler, or one for each topic with `'*'` as the fallback. */
  work<Payload = AnyPayload>(
    queue: string,
    handlers: Handlers<Payload>,
    options?: WorkOptions,
    ...none: UntypedOnly<Jobs>
  ): Worker;
  work<Topic extends TopicOf<Jobs> = TopicOf<Jobs>>(
    queue: string,
    handlers: HandlersOf<Jobs, Topic>,
    options?: WorkOptions,
  ): Worker;
  work(queue: string, handlers: unknown, options: WorkOptions = {}): Worker {
    if (this.#state !== 'open') throw closed('WorkQueues');
    checkText('queue', queue);
    const byTopic = checkHandlers(handlers as Handlers);
    const services = { ...this.#services, inContext: captureContext() };
    const worker = detach(() => new QueueWorker(queue, byTopic, checkWorkOptions(options), services));
    const doubt = doubtAbout(queue, byTopic);
    if (doubt) this.#warn(doubt);
    this.#workers.add(worker);
    warnOfHotReload(
      // eslint-disable-next-line @typescript-eslint/unbound-method -- It only marks the place in the stack.
      { queue, handlers: byTopic, origin: callerOf(this.work), closed: worker.closed },
      this.#services.store.table,
      this.#warn,
    );
    return {
      close: async (closeOptions) => {
        await worker.close(checkTimeout(closeOptions) ?? CLOSE_TIMEOUT_MS);
        this.#workers.delete(worker);
      },
    };
  }

  /** Stores limits that hold across all processes. It resolves when every worker keeps to them. */
  async configure(queue: string, limits: QueueLimits): Promise<void> {
    return this.#changeSettings(queue, checkLimits(limits));
  }

  /** Once this has resolved, no process starts a job of the queue until `resume`. Running jobs finish. */
  async pause(queue: string): Promise<void> {
    return this.#changeSettings(queue, { paused: true });
  }

  async resume(queue: string): Promise<void> {
    return this.#changeSettings(queue, { paused: null });
  }

  /** Yields the job's record now and after each change, and ends when the job is done or dead. */
  watch<Topic extends TopicOf<Jobs> = TopicOf<Jobs>>(
    id: string,
    options?: { signal?: AbortSignal },
  ): AsyncIterableIterator<JobRecordOf<Jobs, Topic>>;
  watch(id: string, options: { signal?: AbortSignal } = {}): AsyncIterableIterator<JobRecord> {
    this.#checkOpen();
    checkOptions('the options of watch', options, ['signal']);
    return watchJob(
      this.#watcher,
      this.#bus.codec,
      checkName('id', id),
      optional(checkSignal, 'signal', options.signal),
    );
  }

  /** Jobs in the order of their ids, which is about the order of their creation. */
  find(filter?: JobFilter): Promise<JobRecordOf<Jobs>[]>;
  async find(filter: JobFilter = {}): Promise<JobRecord[]> {
    this.#checkOpen();
    const { store, codec } = this.#services;
    return (await store.find(checkFindFilter(filter))).map((doc) => toRecord(doc, codec, store.now));
  }

  /** Deletes jobs in any state, and resolves with their number. A running one has its `signal` aborted. */
  async remove(filter: JobFilter, options?: SessionOption): Promise<number> {
    return this.#changeJobs(options, (admin) => admin.remove(filter));
  }

  /** Makes waiting and running jobs dead, and resolves with their number. A running one has its `signal` aborted. */
  async cancel(filter: JobFilter, options?: SessionOption): Promise<number> {
    return this.#changeJobs(options, (admin) => admin.cancel(filter));
  }

  /** Gives waiting jobs a new time, also those that wait for a retry, and resolves with their number. */
  async reschedule(filter: JobFilter, options: Pick<JobOptions, 'at' | 'delayMs'> & SessionOption): Promise<number> {
    checkOptions('the options of reschedule', options, ['at', 'delayMs', 'session']);
    const time = checkTime(options);
    return this.#changeJobs(options, (admin) => admin.reschedule(filter, time));
  }

  /** Makes dead jobs due now, with all their attempts again, and resolves with their number. A cancelled one needs its `id`. */
  async retry(filter: JobFilter = {}): Promise<number> {
    this.#checkOpen();
    return detach(() => this.#admin.retry(filter));
  }

  /** Figures for each queue, by its name. */
  async stats(): Promise<Record<string, QueueStats>> {
    this.#checkOpen();
    const { settings } = this.#services;
    const jobs = this.#services.store.table;
    const [bindings, stored] = await Promise.all([this.#bindings.list({}), settings.readAll(), jobs.ready()]);
    return queueStats(
      jobs,
      bindings.map(({ queue }) => queue),
      stored,
    );
  }

  /** Closes every worker. Callers that still wait for a job get `CLOSED`. */
  async close(options?: CloseOptions): Promise<void> {
    const timeoutMs = checkTimeout(options);
    return (this.#closing ??= this.#close(timeoutMs));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Running handlers may still publish and wait. */
  async #stop(timeoutMs = CLOSE_TIMEOUT_MS): Promise<void> {
    if (this.#state === 'open') this.#state = 'closing';
    await Promise.all([...this.#workers].map((worker) => worker.close(timeoutMs)));
  }

  async #close(timeoutMs: number | undefined): Promise<void> {
    await this.#stop(timeoutMs);
    this.#state = 'closed';
    this.#watcher.close();
    await settleWithin(this.#services.producer.flush(), FLUSH_DEADLINE_MS);
    await this.#services.notifier.leave(this.#warn);
    this.#bus.dependents.delete(this.#dependent);
  }

  #checkOpen(): void {
    if (this.#state === 'closed') throw closed('WorkQueues');
  }

  #handleOf<Result>({ id, queue, duplicate }: JobRef, session?: ClientSession): JobHandle<Result> {
    const wait = async (until: 'received' | 'result', options?: WaitOptions): Promise<unknown> =>
      this.#watcher.wait({ id, until, session, timeoutMs: checkTimeout(options) });
    return {
      id,
      queue,
      duplicate,
      received: (options) => wait('received', options) as Promise<void>,
      result: (options) => wait('result', options) as Promise<Result>,
    };
  }

  #changeJobs(options: SessionOption | undefined, change: (admin: JobAdmin) => Promise<number>): Promise<number> {
    this.#checkOpen();
    const session = inTransaction(this.#bus.sessionOf(options?.session));
    return detach(() => this.#bus.database.sessions.run(session, () => change(this.#admin.within(session))));
  }

  #changeSettings(queue: string, change: SettingsChange): Promise<void> {
    this.#checkOpen();
    return detach(() => this.#services.settings.change(checkText('queue', queue), change));
  }
}
