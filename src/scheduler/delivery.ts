import { createHash } from 'node:crypto';
import { pagesOf } from '../base/collections';
import { isOurError, toError } from '../base/errors';
import { Semaphore } from '../base/semaphore';
import { observeWrite } from '../bus/observer';
import type { Trace } from '../channel/format';
import { isBsonError, isClientClosed, isCursorLost, isTransient } from '../database/driver-errors';
import { idText } from '../database/id-text';
import { fromStored, type Payload } from '../payload/encode';
import { estimateMemory } from '../payload/estimate-memory';
import { JobAdmin, type Overlap } from '../queues/admin';
import { ByteBudget, type Share } from './byte-budget';
import type { TriggerReport } from './internals';
import { type ScheduleDocument, WEIGHT_BYTES } from './schedule-document';
import type { SchedulerContext } from './scheduler';
import { loadDocuments, streamDocuments } from './source';
import { occurring } from './tracing';

/** Sources that are read at once. Each holds a connection and a batch of documents. */
const MAX_OPEN_SOURCES = 32;
/** A catch-up is written in steps of this size, so that other messages get their turn. */
const STEP_BYTES = 1024 * 1024;

/** Wraps what went wrong with a schedule's source or its payload. */
class ScheduleFault extends Error {}

/** The cause, if trying again will not help this schedule. Any other failure is the database's, and passes. */
export function faultIn(error: unknown): Error | undefined {
  if (error instanceof ScheduleFault) return toError(error.cause);
  return isBsonError(error) || (isOurError(error) && error.code === 'PAYLOAD_TOO_LARGE') ? toError(error) : undefined;
}

/** The right to publish a claimed schedule's occurrences. */
export interface Permit {
  /** False once this process may no longer publish. */
  wanted(): boolean;
  /** Asks the database whether the claim still holds, and records the progress. Reading a source takes time. */
  checkpoint(progress?: ScheduleDocument['progress']): Promise<void>;
}

export interface Occurrence {
  doc: ScheduleDocument;
  run: number;
  /** Publishing under this key again adds nothing. */
  key: string;
  /** A triggered occurrence needs none. */
  permit?: Permit;
  /** The queues that its `overlap` leaves out. */
  except?: string[];
  /** A triggered occurrence is counted in this. */
  report?: TriggerReport | undefined;
  /** Of the reading of its source, which all its messages go on from. */
  trace?: Trace | undefined;
}

/** Whether so many runs of the schedule are too much to write together with other schedules. */
export function isLargeCatchUp({ weight = 1 }: ScheduleDocument, runs: number): boolean {
  return runs > 1 && runs * weight * WEIGHT_BYTES > STEP_BYTES;
}

/** Publishes an occurrence to subscribers or to queues, with the documents of its source. */
export class Delivery {
  readonly #budget = new ByteBudget();
  #sources: Semaphore | undefined;

  constructor(private readonly context: SchedulerContext) {}

  deliver(occurrence: Occurrence): Promise<unknown> {
    const { doc, key } = occurrence;
    if (overlapOf(doc) && !occurrence.except) return this.#deliverWithoutOverlap(occurrence);
    if (!doc.source) return this.#send(occurrence, key, fromStored(doc.payload));
    const { observer } = this.context.bus;
    const read = (trace?: Trace): Promise<void> => this.#deliverSource({ ...occurrence, trace });
    return observer ? observeWrite(observer, occurring('fire', doc), read) : read();
  }

  /** For several occurrences of one schedule, in order. */
  async deliverAll(occurrences: Occurrence[]): Promise<void> {
    const { doc } = occurrences[0]!;
    if (doc.source || overlapOf(doc)) {
      for (const occurrence of occurrences) await this.deliver(occurrence);
      return;
    }
    const payload = fromStored(doc.payload);
    const send = (some: Occurrence[]): Promise<unknown> =>
      Promise.all(some.map((each) => this.#send(each, each.key, payload)));
    if (!isLargeCatchUp(doc, occurrences.length)) return void (await send(occurrences));
    const share = this.#budget.share();
    for (const step of pagesOf(occurrences, Math.ceil(STEP_BYTES / payload.bytes))) {
      for (let full = share.room(); full; full = share.room()) await full;
      share.add(step.length * payload.bytes);
      await send(step).finally(() => share.release());
    }
  }

  /** The schedule's lease keeps any other of its occurrences from being delivered meanwhile. */
  async #deliverWithoutOverlap(occurrence: Occurrence): Promise<unknown> {
    const { doc, run, permit } = occurrence;
    if (permit?.wanted() === false) return undefined;
    const named = { key: doc._id, scheduledFor: new Date(run) };
    const except = await new JobAdmin(this.context.queues()).applyOverlapPolicy(named, overlapOf(doc)!, !!permit);
    occurrence.report?.skippedQueues.push(...except);
    return this.deliver({ ...occurrence, except });
  }

  #send(occurrence: Occurrence, key: string, payload: Payload): Promise<unknown> {
    const { doc, report, trace } = occurrence;
    const { observer } = this.context.bus;
    const write = (own?: Trace): Promise<unknown> => this.#write(occurrence, key, payload, own);
    const written = observer ? observeWrite(observer, occurring('send', doc, trace), write) : write();
    return report ? written.then((jobs) => (report.sent += doc.deliverTo ? (jobs as unknown[]).length : 1)) : written;
  }

  #write({ doc, run, permit, except }: Occurrence, key: string, payload: Payload, trace?: Trace): Promise<unknown> {
    const { topic, deliverTo, job } = doc;
    const schedule = { key: doc._id, scheduledFor: new Date(run) };
    if (!deliverTo) return this.context.bus.write({ topic, payload, key, schedule, durable: true, permit, trace });
    if (permit?.wanted() === false) return Promise.resolve([]);
    const order = { priority: job?.priority, group: groupOf(doc) };
    return this.context.queues().producer.publish({ topic, payload, key, schedule, except, trace, ...order });
  }

  async #deliverSource(occurrence: Occurrence): Promise<void> {
    const { doc, key, permit } = occurrence;
    // Slow queries must leave connections for everything else. A size of 0 is no limit.
    const poolSize = (await this.context.bus.database.server()).db.client.options.maxPoolSize || Infinity;
    this.#sources ??= new Semaphore(Math.max(1, Math.min(MAX_OPEN_SOURCES, Math.floor(poolSize / 3))));
    await this.#sources.use(async () => {
      if (permit?.wanted() === false) return;
      const share = this.#budget.share();
      try {
        if (doc.source!.perDocument) return await this.#deliverEach(occurrence, share);
        const documents = await loadDocuments(this.context.bus.database, doc.source!, share).catch(blameSource);
        await permit?.checkpoint();
        await this.#send(occurrence, key, this.#wrap(doc, { documents }));
      } finally {
        share.release();
      }
    });
  }

  /** The matches may be more than the channel holds, so keys alone cannot keep a takeover from repeating them. */
  async #deliverEach(occurrence: Occurrence, share: Share): Promise<void> {
    const { doc, permit } = occurrence;
    const run = new Date(occurrence.run);
    const stored = permit && doc.progress;
    if (stored && stored.run > run) return;
    let progress = stored?.run.getTime() === run.getTime() ? stored : { run };
    const options = { share, bytesWithEach: estimateMemory(doc.payload), after: progress };
    for await (const chunk of blamingSource(streamDocuments(this.context.bus.database, doc.source!, options))) {
      await permit?.checkpoint(progress);
      if (permit?.wanted() === false) return;
      const payloads = chunk.map((document) => this.#wrap(doc, { document }));
      await Promise.all(
        chunk.map(({ _id }, index) => this.#send(occurrence, keyFor(occurrence, _id), payloads[index]!)),
      );
      if (permit?.wanted() === false) return;
      share.release();
      progress = { run, id: chunk.at(-1)!._id };
    }
  }

  #wrap(doc: ScheduleDocument, fields: object): Payload {
    const { codec } = this.context.bus;
    try {
      return codec.encode({ payload: codec.decode(doc.payload), ...fields });
    } catch (error) {
      throw new ScheduleFault('The schedule is at fault.', { cause: error });
    }
  }
}

export function overlapOf({ deliverTo, job }: ScheduleDocument): Overlap | undefined {
  return deliverTo === 'queues' ? job?.overlap : undefined;
}

/** A group keeps a schedule's jobs apart in any race. The many jobs of one skipping occurrence may run together. */
function groupOf({ _id, job, source }: ScheduleDocument): string | undefined {
  const needsOne = job?.overlap && !(job.overlap === 'skip' && source?.perDocument);
  return job?.group ?? (needsOne ? `schedule ${_id}` : undefined);
}

function keyFor({ key }: Occurrence, id: unknown): string {
  const text = idText(id);
  return `${key}.${text.length <= 48 ? text : createHash('sha256').update(text).digest('base64url')}`;
}

async function* blamingSource<T>(chunks: AsyncGenerator<T>): AsyncGenerator<T> {
  try {
    yield* chunks;
  } catch (error) {
    blameSource(error);
  }
}

function blameSource(error: unknown): never {
  const passing =
    isTransient(error) ||
    isCursorLost(error) ||
    isClientClosed(error) ||
    (isOurError(error) && error.code === 'CLOSED');
  throw passing ? error : new ScheduleFault('The schedule is at fault.', { cause: error });
}
