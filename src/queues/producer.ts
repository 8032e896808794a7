import type { ClientSession } from 'mongodb';
import { afterMicrotasks, ignore, settleWithin } from '../base/async';
import { Backlog } from '../base/backlog';
import { Batcher } from '../base/batcher';
import { describe } from '../base/checks';
import { groupBy, unique } from '../base/collections';
import { MIB } from '../base/heap';
import { observeWrite, withObservation } from '../bus/observer';
import { traceBytes } from '../channel/format';
import { isBsonError } from '../database/driver-errors';
import { type Payload, toStored } from '../payload/encode';
import { afterTransaction } from '../tables/after-transaction';
import { newId } from '../tables/table';
import type { QueueContext } from './context';
import { JOBS } from './indexes';
import { dueTopic, type JobDocument } from './job-document';
import { LINK_BYTES, Links } from './links';
import { insertOrReplace } from './replace';
import { FRESH_MS } from './settings';

/** What a job takes beside its payload, roughly: as BSON, and in memory with its promises. */
const JOB_BYTES = 300;
const JOB_MEMORY = 2000;
/** One write is well inside the deadline for its reply, and holds other queues up only briefly. */
const MAX_WRITE_BYTES = 4 * MIB;
/** The least step that a double can still add to a time in milliseconds, with room to spare. */
const TURN_STEP = 2 ** -10;
/** The jobs are stored by then, and a sweep finds their groups. */
const ADVANCE_DEADLINE_MS = 2000;

type Copied = 'key' | 'tid' | 'parentId' | 'schedule' | 'priority' | 'group' | 'trace' | 'dependsOn';

/** One publish, which becomes a job in each bound queue. */
export interface JobRequest extends Pick<JobDocument, 'topic' | Copied> {
  payload: Payload;
  at?: number | undefined;
  delayMs?: number | undefined;
  to?: string | undefined;
  /** `onDuplicate` is `'replace'`. */
  replaces?: boolean;
  /** It is a change of a feed. */
  isRelayed?: boolean;
  /** Bound queues that get no job. */
  except?: string[] | undefined;
}

export interface JobRef {
  id: string;
  queue: string;
  duplicate: boolean;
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
  readonly #backlog: Backlog;
  readonly #name = newId();
  #lastTurn = 0;

  constructor(private readonly context: QueueContext) {
    // While the database takes them, a burst of jobs is limited only by memory.
    this.#backlog = new Backlog('jobs', context.bus.maxBacklogBytes, () => !context.bus.isFailing);
  }

  publish(request: JobRequest, session?: ClientSession): Promise<JobRef[]> {
    const { observer } = this.context.bus;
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
    const backlog = request.schedule || request.isRelayed ? undefined : this.#backlog;
    const memory = request.payload.memory + JOB_MEMORY + linkBytes;
    const refusal = backlog?.admit(bytes, memory);
    if (refusal) throw refusal;
    try {
      const queues = await this.#routes.add(request.topic);
      const { except, replaces } = request;
      const wanted = except ? queues.filter((queue) => !except.includes(queue)) : queues;
      const jobs = wanted.map((queue) => ({ doc: this.#document(request, queue), bytes, replaces }));
      return await (request.dependsOn ? this.#writeDependents(jobs, session) : this.#write(jobs, session));
    } finally {
      backlog?.release(bytes, memory);
    }
  }

  async flush(): Promise<void> {
    await this.#routes.idle();
    await afterMicrotasks();
    await this.#writes.idle();
    await this.context.dependencies.idle();
    await this.context.groups.idle();
  }

  async #queuesOf(topics: string[]): Promise<string[][]> {
    const { bindings, store, warn } = this.context;
    const [queuesOf] = await Promise.all([bindings.queuesOf(unique(topics)), store.table.ready()]);
    for (const [topic, queues] of queuesOf) {
      if (queues.length === 0)
        warn(`No queue is bound to the topic ${describe(topic)}, so it made no job. Call bind() first.`);
    }
    return topics.map((topic) => queuesOf.get(topic)!);
  }

  async #write(jobs: NewJob[], session?: ClientSession): Promise<JobRef[]> {
    if (!session) return Promise.all(jobs.map((job) => this.#writes.add(job)));
    return jobs.length === 0 ? [] : Promise.all((await this.#store(jobs, session)).map(async (ref) => ref));
  }

  /** Links the jobs to their dependencies, stores them, and then sees whether those have ended meanwhile. */
  async #writeDependents(jobs: NewJob[], session?: ClientSession): Promise<JobRef[]> {
    const { time, dependencies } = this.context;
    const { links } = dependencies;
    const linking = session ? new Links(this.context, session) : links;
    const isNews = (await Promise.all(jobs.map(({ doc }) => linking.add(doc)))).includes(true);
    const refs = await this.#write(jobs, session);
    const follow = async (): Promise<void> => {
      // A worker that has yet to hear of the first link in its queue tells nobody when a job ends.
      if (isNews) await time.pause(FRESH_MS);
      const unstored = jobs.flatMap(({ doc }, index) => (refs[index]!.duplicate ? doc._id : []));
      // The sweep removes these links if this fails.
      await Promise.all([links.remove(unstored).catch(ignore), ...refs.map(({ id }) => dependencies.jobChanged(id))]);
    };
    if (session?.inTransaction()) afterTransaction(session, newId(), () => void follow());
    else await settleWithin(follow(), ADVANCE_DEADLINE_MS);
    return refs;
  }

  async #store(jobs: NewJob[], session?: ClientSession): Promise<(JobRef | Promise<JobRef>)[]> {
    const { store, notifier, groups, settings, time } = this.context;
    const docs = jobs.map(({ doc }) => doc);
    const ordered = docs.filter(({ priority, group }) => priority !== undefined || group !== undefined);
    const queuesWith = (field: 'priority' | 'group'): string[] =>
      ordered.flatMap((doc) => (doc[field] === undefined ? [] : doc.queue));
    await settings.mark(queuesWith('group'), 'grouped');
    const waits = (await settings.mark(queuesWith('priority'), 'ranked')) ? [time.pause(FRESH_MS)] : [];
    const replacing = new Set(jobs.flatMap(({ doc, replaces }) => (replaces ? doc : [])));
    const { inserted, replaced } = await insertOrReplace(store.within(session), docs, replacing);

    const claimable = docs.filter(({ due }) => due);
    for (const [queue, some] of groupBy(claimable, ({ queue }) => queue)) {
      const only = some.length === 1 && inserted.includes(some[0]!._id) ? some[0]!._id : undefined;
      notifier.sendDue(dueTopic(queue), Math.min(...some.map(({ due }) => due!.getTime())), session, only);
    }
    if (replaced.length > 0) afterTransaction(session, newId(), () => void waits.push(this.context.announce(replaced)));
    for (const { queue, group } of ordered) {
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

  #document({ topic, payload, at, delayMs = 0, to = '', ...rest }: JobRequest, queue: string): JobDocument {
    const { clock } = this.context.store;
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
