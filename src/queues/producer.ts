import type { ClientSession } from 'mongodb';
import { afterMicrotasks, ignore, settleWithin } from '../base/async';
import type { Backlog } from '../base/backlog';
import { Batcher } from '../base/batcher';
import { describe } from '../base/checks';
import { MIB } from '../base/heap';
import { type Observable, observeWrite, withObservation } from '../bus/observer';
import { type Occurrence, type Trace, traceBytes } from '../channel/format';
import { isBsonError } from '../database/driver-errors';
import { afterTransaction } from '../leases/after-transaction';
import type { Notifier } from '../leases/notifier';
import { newId } from '../leases/table';
import { type Payload, toStored } from '../payload/encode';
import type { Bindings } from './bindings';
import type { Dependencies } from './dependencies';
import type { Groups } from './groups';
import { JOBS } from './indexes';
import { dueTopic, type JobDocument, PROGRESS_TOPIC } from './job-document';
import { type Dependent, LINK_BYTES, type Links } from './links';
import { insertOrReplace, type Replaced } from './replace';
import { FRESH_MS, type SettingsStore } from './settings';
import type { JobStore } from './store';

/** What a job takes beside its payload, roughly: as BSON, and in memory with its promises. */
const JOB_BYTES = 300;
const JOB_MEMORY = 2000;
/** One write is well inside the deadline for its reply, and holds other queues up only briefly. */
const MAX_WRITE_BYTES = 4 * MIB;
/** The least step that a double can still add to a time in milliseconds, with room to spare. */
const TURN_STEP = 2 ** -10;
/** The jobs are stored by then, and a sweep finds their groups. */
const ADVANCE_DEADLINE_MS = 2000;

/** One publish, which becomes a job in each bound queue. */
export interface JobRequest {
  topic: string;
  payload: Payload;
  at?: number | undefined;
  delayMs?: number | undefined;
  key?: string | undefined;
  tid?: string | undefined;
  to?: string | undefined;
  parentId?: string | undefined;
  schedule?: Occurrence | undefined;
  priority?: number | undefined;
  group?: string | undefined;
  trace?: Trace | undefined;
  dependsOn?: string[] | undefined;
  /** `onDuplicate` is `'replace'`. */
  replaces?: boolean;
  /** It is a change of a feed. */
  isRelayed?: boolean;
  /** Bound queues that get no job. */
  except?: Set<string> | undefined;
}

export interface JobRef {
  id: string;
  queue: string;
  duplicate: boolean;
}

export interface ProducerServices {
  store: JobStore;
  bindings: Bindings;
  notifier: Notifier;
  backlog: Backlog;
  groups: Groups;
  links: Links;
  dependencies: Dependencies;
  settings: SettingsStore;
  observable: Observable;
  warn(message: string): void;
}

interface NewJob {
  doc: JobDocument;
  bytes: number;
  replaces: boolean | undefined;
}

/** Stores jobs. Publishes that arrive together share one read of the bindings and one write, in which queues take turns. */
export class Producer {
  readonly #routes = new Batcher<string, string[]>((topics) => this.#queuesOf(topics), { maxItems: 5000 });
  readonly #writes = new Batcher<NewJob, JobRef>((jobs) => this.#store(jobs), {
    bytesOf: ({ bytes }) => bytes,
    maxBytes: MAX_WRITE_BYTES,
    laneOf: ({ doc }) => doc.queue,
    isItemFault: isBsonError,
  });
  readonly #name = newId();
  #lastTurn = 0;

  constructor(private readonly services: ProducerServices) {}

  publish(request: JobRequest, session?: ClientSession): Promise<JobRef[]> {
    const { observer } = this.services.observable;
    // The scheduler observes its own.
    if (!observer || request.schedule) return this.#publish(request, session);
    const { topic, group } = request;
    return observeWrite(observer, { name: 'send', target: 'queues', topic, group }, (trace) =>
      this.#publish({ ...request, payload: withObservation(request.payload), trace }, session),
    );
  }

  async #publish(request: JobRequest, session?: ClientSession): Promise<JobRef[]> {
    const linkBytes = (request.dependsOn?.length ?? 0) * LINK_BYTES;
    const bytes = request.payload.bytes + JOB_BYTES + linkBytes + (request.trace ? traceBytes(request.trace) : 0);
    // The scheduler and feeds bound their own jobs, and neither use up the application's backlog nor fail for lack of it.
    const backlog = request.schedule || request.isRelayed ? undefined : this.services.backlog;
    const memory = request.payload.memory + JOB_MEMORY + linkBytes;
    const refusal = backlog?.admit(bytes, memory);
    if (refusal) throw refusal;
    try {
      const queues = await this.#routes.add(request.topic);
      const { except, replaces } = request;
      const jobs = (except ? queues.filter((queue) => !except.has(queue)) : queues).map((queue) => ({
        doc: this.#document(request, queue),
        bytes,
        replaces,
      }));
      return await (request.dependsOn ? this.#writeDependents(jobs, session) : this.#write(jobs, session));
    } finally {
      backlog?.release(bytes, memory);
    }
  }

  /** The kept jobs with this key. */
  async withKey(key: string): Promise<JobRef[]> {
    return (await this.services.store.withKey(key)).map(({ _id, queue }) => ({ id: _id, queue, duplicate: true }));
  }

  async flush(): Promise<void> {
    await this.#routes.idle();
    await afterMicrotasks();
    await this.#writes.idle();
    await this.services.dependencies.idle();
    await this.services.groups.idle();
  }

  async #queuesOf(topics: string[]): Promise<string[][]> {
    const [queuesOf] = await Promise.all([
      this.services.bindings.queuesOf([...new Set(topics)]),
      this.services.store.table.ready(),
    ]);
    for (const [topic, queues] of queuesOf) {
      if (queues.length === 0)
        this.services.warn(`No queue is bound to the topic ${describe(topic)}, so it made no job. Call bind() first.`);
    }
    return topics.map((topic) => queuesOf.get(topic)!);
  }

  async #write(jobs: NewJob[], session?: ClientSession): Promise<JobRef[]> {
    if (!session) return Promise.all(jobs.map((job) => this.#writes.add(job)));
    return jobs.length === 0 ? [] : Promise.all((await this.#store(jobs, session)).map(async (ref) => ref));
  }

  /** Links the jobs to their dependencies, stores them, and then sees whether those have ended meanwhile. */
  async #writeDependents(jobs: NewJob[], session?: ClientSession): Promise<JobRef[]> {
    const { store, links, dependencies } = this.services;
    const linking = links.within(session);
    const isNews = (await Promise.all(jobs.map(({ doc }) => linking.add(doc as Dependent)))).includes(true);
    const refs = await this.#write(jobs, session);
    const follow = async (): Promise<void> => {
      // A worker that has yet to hear of the first link in its queue tells nobody when a job ends.
      if (isNews) await store.table.database.time.pause(FRESH_MS);
      const unstored = jobs.flatMap(({ doc }, index) => (refs[index]!.duplicate ? doc._id : []));
      // The sweep removes these links if this fails.
      await Promise.all([links.remove(unstored).catch(ignore), ...refs.map(({ id }) => dependencies.jobChanged(id))]);
    };
    if (session?.inTransaction()) afterTransaction(session, newId(), () => void follow());
    else await settleWithin(follow(), ADVANCE_DEADLINE_MS);
    return refs;
  }

  async #store(jobs: NewJob[], session?: ClientSession): Promise<(JobRef | Promise<JobRef>)[]> {
    const { store, notifier, groups, settings } = this.services;
    const docs = jobs.map(({ doc }) => doc);
    const ordered = docs.filter(({ priority, group }) => priority !== undefined || group !== undefined);
    const waits: Promise<void>[] = [];
    if (ordered.length > 0) {
      const queuesWith = (field: 'priority' | 'group'): string[] =>
        ordered.flatMap((doc) => (doc[field] === undefined ? [] : doc.queue));
      await settings.mark(queuesWith('group'), 'grouped');
      if (await settings.mark(queuesWith('priority'), 'ranked')) waits.push(store.table.database.time.pause(FRESH_MS));
    }
    const replacing = new Set(jobs.flatMap(({ doc, replaces }) => (replaces ? doc : [])));
    const { inserted, replaced } = await insertOrReplace(store.table.within(session), docs, replacing);

    const earliest = new Map<string, { time: number; only?: string }>();
    for (const [index, { _id, queue, due }] of docs.entries()) {
      if (!due) continue;
      const time = earliest.get(queue)?.time;
      const only = time === undefined && inserted[index] === _id ? _id : undefined;
      earliest.set(queue, { time: Math.min(time ?? Infinity, due.getTime()), only });
    }
    for (const [queue, { time, only }] of earliest) notifier.sendDue(dueTopic(queue), time, session, only);
    if (replaced.length > 0) afterTransaction(session, newId(), () => this.#announceReplaced(replaced));

    for (const { queue, group } of [...ordered, ...replaced]) {
      if (group === undefined) continue;
      const advance = (): void => void waits.push(groups.advance({ queue, group }));
      afterTransaction(session, JSON.stringify([this.#name, queue, group]), advance);
    }
    const inOrder = ordered.length > 0 ? settleWithin(Promise.all(waits), ADVANCE_DEADLINE_MS) : undefined;
    return docs.map(({ _id, queue, priority, group }, index) => {
      const id = inserted[index]!;
      if (typeof id !== 'string') return Promise.reject(id);
      const ref = { id, queue, duplicate: id !== _id };
      return priority || group ? inOrder!.then(() => ref) : ref;
    });
  }

  #announceReplaced(jobs: Replaced[]): void {
    const { notifier } = this.services;
    notifier.send(
      PROGRESS_TOPIC,
      jobs.map(({ _id }) => _id),
    );
    for (const queue of new Set(jobs.map(({ queue }) => queue))) notifier.sendDue(dueTopic(queue), 0);
  }

  #document({ topic, payload, at, delayMs = 0, to = '', ...rest }: JobRequest, queue: string): JobDocument {
    const { clock } = this.services.store.table.database;
    const due = new Date(at ?? clock.after(delayMs));
    const { key, tid, parentId, schedule, priority, group, trace, dependsOn } = rest;
    const doc: JobDocument = {
      _id: newId(),
      v: JOBS.version,
      ...{ queue, topic, to, key, tid, parentId, schedule, payload: toStored(payload) },
      ...{ state: 'waiting', attempts: 0, createdAt: new Date(clock.now()), runAt: due, due },
    };
    if (trace) doc.trace = trace;
    if (priority !== undefined) doc.priority = priority;
    if (dependsOn) {
      const turn = group === undefined ? undefined : due.getTime();
      return { ...doc, due: undefined, group, turn, dependsOn, blocked: doc._id, linked: true };
    }
    if (group === undefined) return doc;
    // The reading of the clock can step back a little, and the order of calls must not.
    const isImmediate = at === undefined && delayMs === 0;
    const turn = isImmediate ? (this.#lastTurn = Math.max(due.getTime(), this.#lastTurn + TURN_STEP)) : due.getTime();
    return { ...doc, due: undefined, group, turn, behind: turn };
  }
}
