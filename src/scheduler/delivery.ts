import { createHash } from 'node:crypto';
import { isOurError, toError } from '../base/errors';
import { Semaphore } from '../base/semaphore';
import type { Bus } from '../bus/bus';
import { observeWrite } from '../bus/observer';
import type { Trace } from '../channel/format';
import { isBsonError, isClientClosed, isCursorLost, isTransient } from '../database/driver-errors';
import { idText } from '../database/id-text';
import { fromStored, type Payload } from '../payload/encode';
import { estimateMemory } from '../payload/estimate-memory';
import type { Overlap } from '../queues/admin';
import type { ScheduledJobs } from '../queues/work-queues';
import { ByteBudget, type Share } from './byte-budget';
import { type ScheduleDocument, WEIGHT_BYTES } from './schedule-document';
import { loadDocuments, streamDocuments } from './source';
import { occurring } from './tracing';
import type { TriggerReport } from './trigger-report';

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
  except?: Set<string>;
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

  constructor(
    private readonly bus: Bus,
    private readonly producer: () => ScheduledJobs,
  ) {}

  deliver(occurrence: Occurrence): Promise<unknown> {
    const { doc, key } = occurrence;
    if (overlapOf(doc) && !occurrence.except) return this.#deliverWithoutOverlap(occurrence);
    return doc.source ? this.#fireSource(occurrence) : this.#send(occurrence, key, fromStored(doc.payload));
  }

  /** For several occurrences of one schedule, in order. */
  async deliverAll(occurrences: Occurrence[]): Promise<void> {
    const { doc } = occurrences[0]!;
    if (doc.source || overlapOf(doc)) {
      for (const occurrence of occurrences) await this.deliver(occurrence);
      return;
    }
    const payload = fromStored(doc.payload);
    const step = Math.ceil(STEP_BYTES / payload.bytes);
    const share = isLargeCatchUp(doc, occurrences.length) ? this.#budget.share() : undefined;
    for (let start = 0; start < occurrences.length; start += share ? step : Infinity) {
      for (let full = share?.room(); full; full = share?.room()) await full;
      const next = occurrences.slice(start, share ? start + step : undefined);
      share?.add(next.length * payload.bytes);
      await Promise.all(next.map((each) => this.#send(each, each.key, payload))).finally(() => share?.release());
    }
  }

  /** The schedule's lease keeps any other of its occurrences from being delivered meanwhile. */
  async #deliverWithoutOverlap(occurrence: Occurrence): Promise<unknown> {
    const { doc, run, permit } = occurrence;
    if (permit?.wanted() === false) return undefined;
    const named = { key: doc._id, scheduledFor: new Date(run), overlap: overlapOf(doc)!, mayRepeat: !!permit };
    const except = await this.producer().applyOverlapPolicy(named);
    occurrence.report?.skippedQueues.push(...except);
    return this.deliver({ ...occurrence, except });
  }

  #send(occurrence: Occurrence, key: string, payload: Payload): Promise<unknown> {
    const { observer } = this.bus;
    if (!observer) return this.#write(occurrence, key, payload);
    const operation = occurring('send', occurrence.doc, occurrence.trace);
    return observeWrite(observer, operation, (trace) => this.#write(occurrence, key, payload, trace));
  }

  #write(occurrence: Occurrence, key: string, payload: Payload, trace?: Trace): Promise<unknown> {
    const { report, doc } = occurrence;
    const written = this.#store(occurrence, key, payload, trace);
    if (!report) return written;
    return written.then(
      (jobs) => (report.sent += doc.deliverTo === 'queues' ? ((jobs as unknown[] | undefined)?.length ?? 0) : 1),
    );
  }

  #store({ doc, run, permit, except }: Occurrence, key: string, payload: Payload, trace?: Trace): Promise<unknown> {
    const { topic } = doc;
    const schedule = { key: doc._id, scheduledFor: new Date(run) };
    if (doc.deliverTo !== 'queues')
      return this.bus.write({ topic, payload, key, schedule, durable: true, permit, trace });
    if (permit?.wanted() === false) return Promise.resolve();
    return this.producer().publish({
      topic,
      payload,
      key,
      schedule,
      priority: doc.job?.priority,
      group: groupOf(doc),
      except,
      trace,
    });
  }

  #fireSource(occurrence: Occurrence): Promise<void> {
    const { observer } = this.bus;
    if (!observer) return this.#deliverSource(occurrence);
    const operation = occurring('fire', occurrence.doc);
    return observeWrite(observer, operation, (trace) => this.#deliverSource({ ...occurrence, trace }));
  }

  async #deliverSource(occurrence: Occurrence): Promise<void> {
    const { doc, key, permit } = occurrence;
    // Slow queries must leave connections for everything else. A size of 0 is no limit.
    const poolSize = (await this.bus.database.server()).db.client.options.maxPoolSize || Infinity;
    this.#sources ??= new Semaphore(Math.max(1, Math.min(MAX_OPEN_SOURCES, Math.floor(poolSize / 3))));
    await this.#sources.use(async () => {
      if (permit?.wanted() === false) return;
      const share = this.#budget.share();
      try {
        if (doc.source!.perDocument) return await this.#deliverEach(occurrence, share);
        const documents = await loadDocuments(this.bus.database, doc.source!, share).catch(blameSource);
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
    for await (const chunk of blamingSource(streamDocuments(this.bus.database, doc.source!, options))) {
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
    const { codec } = this.bus;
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
