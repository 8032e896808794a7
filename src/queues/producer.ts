import type { ClientSession } from 'mongodb';
import { afterMicrotasks, settleWithin } from '../base/async';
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
import type { Groups } from './groups';
import { JOBS } from './indexes';
import { insertJobs } from './insert';
import { dueTopic, type JobDocument } from './job-document';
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
  /** It is a change of a feed. */
  isRelayed?: boolean;
  /** Bound queues that get no job. */
  except?: Set<string> | undefined;
}

export interface JobRef {
  id: string;
  queue: string;
}

export interface ProducerServices {
  store: JobStore;
  bindings: Bindings;
  notifier: Notifier;
  backlog: Backlog;
  groups: Groups;
  settings: SettingsStore;
  observable: Observable;
  warn(message: string): void;
}

interface Sized {
  doc: JobDocument;
  bytes: number;
}

/** Stores jobs. Publishes that arrive together share one read of the bindings and one write, in which queues take turns. */
export class Producer {
  readonly #routes = new Batcher<string, string[]>((topics) => this.#queuesOf(topics), { maxItems: 5000 });
  readonly #writes = new Batcher<Sized, JobRef>((jobs) => this.#store(jobs.map(({ doc }) => doc)), {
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
    const bytes = request.payload.bytes + JOB_BYTES + (request.trace ? traceBytes(request.trace) : 0);
    // The scheduler and feeds bound their own jobs, and neither use up the application's backlog nor fail for lack of it.
    const backlog = request.schedule || request.isRelayed ? undefined : this.services.backlog;
    const memory = request.payload.memory + JOB_MEMORY;
    const refusal = backlog?.admit(bytes, memory);
    if (refusal) throw refusal;
    try {
      const queues = await this.#routes.add(request.topic);
      const { except } = request;
      const docs = (except ? queues.filter((queue) => !except.has(queue)) : queues).map((queue) =>
        this.#document(request, queue),
      );
      if (session)
        return docs.length === 0 ? [] : await Promise.all((await this.#store(docs, session)).map(async (ref) => ref));
      return await Promise.all(docs.map((doc) => this.#writes.add({ doc, bytes })));
    } finally {
      backlog?.release(bytes, memory);
    }
  }

  /** The kept jobs with this key. */
  async withKey(key: string): Promise<JobRef[]> {
    return (await this.services.store.withKey(key)).map(({ _id, queue }) => ({ id: _id, queue }));
  }

  async flush(): Promise<void> {
    await this.#routes.idle();
    await afterMicrotasks();
    await this.#writes.idle();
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

  async #store(docs: JobDocument[], session?: ClientSession): Promise<(JobRef | Promise<JobRef>)[]> {
    const { store, notifier, groups } = this.services;
    const ordered = docs.filter(({ priority, group }) => priority !== undefined || group !== undefined);
    const waits = ordered.length > 0 && (await this.#mark(ordered)) ? [store.table.database.time.pause(FRESH_MS)] : [];
    const inserted = await insertJobs(store.table.within(session), docs);

    const earliest = new Map<string, { time: number; only?: string }>();
    for (const { _id, queue, runAt, group } of docs) {
      if (group !== undefined) continue;
      const time = earliest.get(queue)?.time;
      earliest.set(
        queue,
        time === undefined ? { time: runAt.getTime(), only: _id } : { time: Math.min(time, runAt.getTime()) },
      );
    }
    for (const [queue, { time, only }] of earliest) notifier.sendDue(dueTopic(queue), time, session, only);

    for (const { queue, group } of ordered) {
      if (group === undefined) continue;
      const advance = (): void => void waits.push(groups.advance({ queue, group }));
      afterTransaction(session, JSON.stringify([this.#name, queue, group]), advance);
    }
    const inOrder = ordered.length > 0 ? settleWithin(Promise.all(waits), ADVANCE_DEADLINE_MS) : undefined;
    return docs.map(({ queue, priority, group }, index) => {
      const id = inserted[index]!;
      if (typeof id !== 'string') return Promise.reject(id);
      return priority || group ? inOrder!.then(() => ({ id, queue })) : { id, queue };
    });
  }

  /** Resolves with whether some workers have yet to learn that their queue has priorities. */
  async #mark(docs: JobDocument[]): Promise<boolean> {
    const markAll = (feature: 'ranked' | 'grouped', field: 'priority' | 'group'): Promise<boolean[]> => {
      const queues = new Set(docs.flatMap((doc) => (doc[field] === undefined ? [] : doc.queue)));
      return Promise.all([...queues].map((queue) => this.services.settings.mark(queue, feature)));
    };
    await markAll('grouped', 'group');
    return (await markAll('ranked', 'priority')).includes(true);
  }

  #document({ topic, payload, at, delayMs = 0, to = '', ...rest }: JobRequest, queue: string): JobDocument {
    const { clock } = this.services.store.table.database;
    const due = new Date(at ?? clock.after(delayMs));
    const { key, tid, parentId, schedule, priority, group, trace } = rest;
    const doc: JobDocument = {
      _id: newId(),
      v: JOBS.version,
      ...{ queue, topic, to, key, tid, parentId, schedule, payload: toStored(payload) },
      ...{ state: 'waiting', attempts: 0, createdAt: new Date(clock.now()), runAt: due, due },
    };
    if (trace) doc.trace = trace;
    if (priority !== undefined) doc.priority = priority;
    if (group === undefined) return doc;
    // The reading of the clock can step back a little, and the order of calls must not.
    const isImmediate = at === undefined && delayMs === 0;
    const turn = isImmediate ? (this.#lastTurn = Math.max(due.getTime(), this.#lastTurn + TURN_STEP)) : due.getTime();
    return { ...doc, due: undefined, group, turn, behind: turn };
  }
}
