import { EventEmitter } from 'node:events';
import { ignore, settleWithin } from '../base/async';
import { captureContext, detach } from '../base/async-context';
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
import { busOf, type Dependent } from '../bus/bus';
import type { AnyPayload } from '../bus/types';
import { MAX_DELAY_MS } from '../calendar/instant';
import { inTransaction, type SessionHandle, type SessionOption } from '../database/sessions';
import { checkLeaseOptions } from '../leases/options';
import type { CloseOptions, TopicOf } from '../pubsub/types';
import { JobAdmin } from './admin';
import { CONTEXT, QueueContext } from './context';
import { checkFindFilter } from './filters';
import { callerOf, warnOfHotReload } from './hot-reload';
import { toRecord } from './job-document';
import type { AnyJobs, JobMap, PayloadArguments, ResultOf } from './job-types';
import { checkHandlers, checkJob, checkLimits, checkTime, checkTimeout, checkWorkOptions, doubtAbout } from './options';
import { firstResult } from './request';
import type { Settings, SettingsChange } from './settings';
import { queueStats } from './stats';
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
  Worker,
  WorkOptions,
  WorkQueuesEvents,
  WorkQueuesOptions,
} from './types';
import { watchJob } from './watch';
import { QueueWorker } from './worker';

type PublishJobOptions = JobOptions<SessionHandle | null>;
type Handlers<Payload = AnyPayload> = JobHandler<Payload> | Record<string, JobHandler<Payload>>;

const CLOSE_TIMEOUT_MS = 10_000;
const FLUSH_DEADLINE_MS = 5000;

/** Durable subscribers: each queue that is bound to a topic gets a job, and one of its workers does it, at least once. */
export class WorkQueues<Jobs extends JobMap = AnyJobs> extends EventEmitter<WorkQueuesEvents<Jobs>> {
  static {
    warnOfUnknownOptions(
      this.prototype,
      {
        ...{ cancel: [1, 'session'], remove: [1, 'session'], retry: [1], find: [1], stats: [0] },
        ...{ unbind: [2], bindings: [1], configure: [2], pause: [1], resume: [1] },
      },
      (queues, message) => queues.#context.warn(message),
    );
  }

  readonly #context: QueueContext;
  readonly #workers = new Set<QueueWorker>();
  readonly #dependent: Dependent = { stop: (timeoutMs) => this.#stop(timeoutMs), close: () => this.close() };
  #closing: Promise<void> | undefined;

  constructor(options: WorkQueuesOptions) {
    super();
    checkOptions('the options of WorkQueues', options, ['pubsub', 'leaseMs', 'pollIntervalMs', 'retentionMs']);
    const bus = busOf(options.pubsub);
    bus.checkOpen();
    this.#context = new QueueContext(bus, new Reporter(this), {
      ...checkLeaseOptions(options),
      retentionMs: optional(checkNumber, 'retentionMs', options.retentionMs, 0, MAX_DELAY_MS) ?? 86_400_000,
    });
    for (const each of [this, this.#dependent]) Object.defineProperty(each, CONTEXT, { value: this.#context });
    bus.dependents.add(this.#dependent);
    // A transaction cannot write to a collection that was made after it began.
    this.#context.store.table.ready().catch(ignore);
  }

  /** From now on the queue gets a job for each publish on the topic, in any process, whether or not a worker runs. */
  bind(queue: string, topic: string, options: { pattern: true }): Promise<void>;
  bind(queue: string, topic: TopicOf<Jobs>, options?: { pattern?: boolean }): Promise<void>;
  async bind(queue: string, topic: string, options: { pattern?: boolean } = {}): Promise<void> {
    const { settings, bindings, store } = this.#open();
    checkOptions('the options of bind', options, ['pattern']);
    const pattern = optional(checkBoolean, 'pattern', options.pattern) ?? false;
    const binding = { queue: checkText('queue', queue), topic: checkName('topic', topic), pattern };
    await detach(() => settings.restore(queue));
    await bindings.add(binding);
    await store.table.ready();
  }

  /** Resolves with whether there was such a binding. The queue keeps its jobs. With no binding and no unfinished job left, its limits and its pause go. */
  async unbind(queue: string, topic: string): Promise<boolean> {
    const { settings, bindings, store } = this.#open();
    const wasBound = await bindings.remove(checkText('queue', queue), checkName('topic', topic));
    const isUnused = async ({ linked }: Settings): Promise<boolean> =>
      !(await bindings.hasQueue(queue)) && !(await store.hasUnfinished(queue, linked));
    await detach(() => settings.remove(queue, isUnused));
    return wasBound;
  }

  async bindings(filter: { queue?: string; topic?: string } = {}): Promise<Binding[]> {
    const { bindings } = this.#open();
    checkFilter(filter, ['queue', 'topic']);
    const fields = Object.entries(filter).map(([field, value]) => [field, checkName(field, value)] as const);
    return bindings.list(Object.fromEntries(fields));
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
    const { bus, producer, watcher } = this.#open();
    const request = checkJob(bus.codec, topic, payload, options);
    const session = bus.sessionOf(options.session);
    const refs = await bus.database.sessions.run(session, () => producer.publish(request, session));
    return refs.map((ref) => watcher.handleOf(ref, session));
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
    const untyped = this as unknown as WorkQueues;
    return firstResult(this.#context, topic, options, (given) => untyped.publish(topic, payload, given));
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
    const context = this.#context;
    if (context.state !== 'open') throw closed('WorkQueues');
    checkText('queue', queue);
    const byTopic = checkHandlers(handlers as Handlers);
    const spec = { queue, handlers: byTopic, options: checkWorkOptions(options), inContext: captureContext() };
    const worker = detach(() => new QueueWorker(context, spec));
    const doubt = doubtAbout(queue, byTopic);
    if (doubt) context.warn(doubt);
    this.#workers.add(worker);
    // eslint-disable-next-line @typescript-eslint/unbound-method -- It only marks the place in the stack.
    warnOfHotReload(context, { ...spec, origin: callerOf(this.work), closed: worker.closed });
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
    const context = this.#open();
    checkOptions('the options of watch', options, ['signal']);
    return watchJob(context, checkName('id', id), optional(checkSignal, 'signal', options.signal));
  }

  /** Jobs in the order of their ids, which is about the order of their creation. */
  find(filter?: JobFilter): Promise<JobRecordOf<Jobs>[]>;
  async find(filter: JobFilter = {}): Promise<JobRecord[]> {
    const { store, bus } = this.#open();
    return (await store.find(checkFindFilter(filter))).map((doc) => toRecord(doc, bus.codec, store.now));
  }

  // The overloads with one argument let these two be passed to `map` and the like, which add an index.

  /** Deletes jobs in any state, and resolves with their number. A running one has its `signal` aborted. */
  remove(filter: JobFilter, options?: SessionOption): Promise<number>;
  remove(filter: JobFilter): Promise<number>;
  async remove(filter: JobFilter, options?: SessionOption): Promise<number> {
    return this.#changeJobs(options, (admin) => admin.remove(filter));
  }

  /** Makes waiting and running jobs dead, and resolves with their number. A running one has its `signal` aborted. */
  cancel(filter: JobFilter, options?: SessionOption): Promise<number>;
  cancel(filter: JobFilter): Promise<number>;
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
    return detach(() => new JobAdmin(this.#open()).retry(filter));
  }

  /** Figures for each queue, by its name. */
  async stats(): Promise<Record<string, QueueStats>> {
    return queueStats(this.#open());
  }

  /** Closes every worker. Callers that still wait for a job get `CLOSED`. */
  async close(options?: CloseOptions): Promise<void> {
    const timeoutMs = checkTimeout(options);
    return (this.#closing ??= this.#close(timeoutMs));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #stop(timeoutMs = CLOSE_TIMEOUT_MS): Promise<void> {
    if (this.#context.state === 'open') this.#context.state = 'closing';
    await Promise.all([...this.#workers].map((worker) => worker.close(timeoutMs)));
  }

  async #close(timeoutMs: number | undefined): Promise<void> {
    const { watcher, producer, notifier, warn, bus } = this.#context;
    await this.#stop(timeoutMs);
    this.#context.state = 'closed';
    watcher.close();
    await settleWithin(producer.flush(), FLUSH_DEADLINE_MS);
    await notifier.leave(warn);
    bus.dependents.delete(this.#dependent);
  }

  #open(): QueueContext {
    if (this.#context.state === 'closed') throw closed('WorkQueues');
    return this.#context;
  }

  #changeJobs(options: SessionOption | undefined, change: (admin: JobAdmin) => Promise<number>): Promise<number> {
    const { bus } = this.#open();
    const session = inTransaction(bus.sessionOf(options?.session));
    return detach(() => bus.database.sessions.run(session, () => change(new JobAdmin(this.#context, session))));
  }

  #changeSettings(queue: string, change: SettingsChange): Promise<void> {
    return detach(() => this.#open().settings.change(checkText('queue', queue), change));
  }
}
