import type { ClientSession, Collection } from 'mongodb';
import { Batcher } from '../base/batcher';
import { describe } from '../base/checks';
import type { Occurrence } from '../channel/format';
import { Code, codeOf, isBsonError } from '../database/driver-errors';
import { newId, type Table } from '../leases/table';
import type { Signals } from '../leases/wake-signals';
import { type StoredPayload, toStored } from '../payload/encode';
import type { Bindings } from './bindings';
import { dueTopic, type JobDocument } from './job-document';

/** One publish, which becomes a job in each bound queue. */
export interface JobRequest {
  topic: string;
  payload: StoredPayload;
  at?: number | undefined;
  delayMs?: number | undefined;
  key?: string | undefined;
  tid?: string | undefined;
  to?: string | undefined;
  parentId?: string | undefined;
  schedule?: Occurrence | undefined;
}

export interface JobRef {
  id: string;
  queue: string;
}

/** Stores jobs. Publishes that arrive together share one read of the bindings and one write. */
export class Producer {
  readonly #batcher = new Batcher<JobRequest, JobRef[]>((requests) => this.#store(requests), {
    isItemFault: isBsonError,
  });

  constructor(
    private readonly jobs: Table<JobDocument>,
    private readonly bindings: Bindings,
    private readonly signals: Signals,
    private readonly warn: (message: string) => void,
  ) {}

  async publish(request: JobRequest, session?: ClientSession): Promise<JobRef[]> {
    return session ? (await this.#store([request], session))[0]! : this.#batcher.add(request);
  }

  /** The kept jobs with this key. */
  async withKey(key: string): Promise<JobRef[]> {
    const found = await this.jobs.retry((jobs) =>
      jobs.find({ key }, { projection: { queue: 1 }, sort: { queue: 1 } }).toArray(),
    );
    return found.map(refOf);
  }

  flush(): Promise<void> {
    return this.#batcher.idle();
  }

  async #store(requests: JobRequest[], session?: ClientSession): Promise<JobRef[][]> {
    const topics = [...new Set(requests.map(({ topic }) => topic))];
    const [queuesOf] = await Promise.all([this.bindings.queuesOf(topics), this.jobs.ready()]);
    for (const [topic, queues] of queuesOf) {
      if (queues.length === 0)
        this.warn(`No queue is bound to the topic ${describe(topic)}, so it made no job. Call bind() first.`);
    }

    const made = requests.map((request) => queuesOf.get(request.topic)!.map((queue) => this.#document(request, queue)));
    const docs = made.flat();
    if (docs.length === 0) return made.map(() => []);
    const existing = new Map<string, string>();
    if (session) {
      // A duplicate key would abort the caller's transaction, so the keys are looked up first.
      await this.jobs.once(async (jobs) => {
        const fresh = await withoutStored(jobs, docs, existing, session);
        if (fresh.length > 0) await jobs.insertMany(fresh, { session });
      });
    } else {
      await this.jobs.retry((jobs) => insertOnce(jobs, docs, existing));
    }

    const earliest = new Map<string, number>();
    for (const { queue, runAt } of docs)
      earliest.set(queue, Math.min(runAt.getTime(), earliest.get(queue) ?? Infinity));
    for (const [queue, time] of earliest) this.signals.sendDue(dueTopic(queue), time, session);
    return made.map((jobs) => jobs.map((doc) => ({ id: existing.get(doc._id) ?? doc._id, queue: doc.queue })));
  }

  #document({ topic, payload, at, delayMs = 0, to = '', ...rest }: JobRequest, queue: string): JobDocument {
    const { clock } = this.jobs.database;
    const due = new Date(at ?? clock.after(delayMs));
    const { key, tid, parentId, schedule } = rest;
    return {
      _id: newId(),
      v: this.jobs.spec.version,
      ...{ queue, topic, to, key, tid, parentId, schedule, payload: toStored(payload) },
      ...{ state: 'waiting', attempts: 0, createdAt: new Date(clock.now()), runAt: due, due },
    };
  }
}

function refOf({ _id, queue }: JobDocument): JobRef {
  return { id: _id, queue };
}

/** Safe to repeat. `existing` gains, for each job whose key is taken, the id of the job that has it. */
async function insertOnce(
  jobs: Collection<JobDocument>,
  docs: JobDocument[],
  existing: Map<string, string>,
): Promise<void> {
  // A schedule moves on once its job is stored, so that job must outlive a crash of the server.
  const durable = docs.some(({ schedule }) => schedule) && ({ writeConcern: { w: 'majority' } } as const);
  for (let rest = docs; rest.length > 0;) {
    try {
      await jobs.insertMany(rest, { ordered: false, ...durable });
      return;
    } catch (error) {
      const failures = [(error as { writeErrors?: { index: number; code: number }[] }).writeErrors ?? []].flat();
      if (codeOf(error) !== Code.DuplicateKey || failures.some(({ code }) => code !== Code.DuplicateKey)) throw error;
      // Without a key, the duplicate is our own earlier try.
      const keyed = failures.map(({ index }) => rest[index]!).filter(({ key }) => key !== undefined);
      rest = await withoutStored(jobs, keyed, existing);
    }
  }
}

async function withoutStored(
  jobs: Collection<JobDocument>,
  docs: JobDocument[],
  existing: Map<string, string>,
  session?: ClientSession,
): Promise<JobDocument[]> {
  const keys = docs.flatMap(({ key }) => key ?? []);
  if (keys.length === 0) return docs;
  const slotOf = ({ queue, key }: JobDocument): string => JSON.stringify([queue, key]);
  const found = await jobs.find({ key: { $in: keys } }, { projection: { queue: 1, key: 1 }, session }).toArray();
  const owners = new Map(found.map((doc) => [slotOf(doc), doc._id]));
  return docs.filter((doc) => {
    const owner = owners.get(slotOf(doc));
    if (owner) existing.set(doc._id, owner);
    return !owner;
  });
}
