import { createHash } from 'node:crypto';
import { isOurError, toError } from '../base/errors';
import type { Bus } from '../bus/bus';
import { isBsonError, isClientClosed, isCursorLost, isTransient } from '../database/driver-errors';
import { idText } from '../database/id-text';
import { fromStored, type Payload } from '../payload/encode';
import type { Producer } from '../queues/producer';
import type { ScheduleDocument } from './schedule-document';
import { loadDocuments, streamDocuments } from './source';

/** Sources that are read at once. Each holds a connection and a batch of documents. */
const MAX_OPEN_SOURCES = 16;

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
}

/** Publishes an occurrence to subscribers or to queues, with the documents of its source. */
export class Delivery {
  #openSources = 0;
  readonly #waitingSources: (() => void)[] = [];

  constructor(
    private readonly bus: Bus,
    private readonly producer: () => Producer,
  ) {}

  deliver(occurrence: Occurrence): Promise<unknown> {
    const { doc, key } = occurrence;
    return doc.source ? this.#deliverSource(occurrence) : this.#send(occurrence, key, fromStored(doc.payload));
  }

  #send({ doc, run, permit }: Occurrence, key: string, payload: Payload): Promise<unknown> {
    const { topic } = doc;
    const schedule = { key: doc._id, scheduledFor: new Date(run) };
    if (doc.deliverTo !== 'queues')
      return this.bus.writer.write({ topic, payload, key, schedule, durable: true, permit });
    return permit?.wanted() === false ? Promise.resolve() : this.producer().publish({ topic, payload, key, schedule });
  }

  async #deliverSource(occurrence: Occurrence): Promise<void> {
    if (this.#openSources >= MAX_OPEN_SOURCES) await new Promise<void>((resolve) => this.#waitingSources.push(resolve));
    else this.#openSources++;
    try {
      const { doc, key, permit } = occurrence;
      if (permit?.wanted() === false) return;
      if (doc.source!.perDocument) return await this.#deliverEach(occurrence);
      const documents = await loadDocuments(this.bus.database, doc.source!).catch(blameSource);
      await permit?.checkpoint();
      await this.#send(occurrence, key, this.#wrap(doc, { documents }));
    } finally {
      const next = this.#waitingSources.shift();
      if (next) next();
      else this.#openSources--;
    }
  }

  /** The matches may be more than the channel holds, so keys alone cannot keep a takeover from repeating them. */
  async #deliverEach(occurrence: Occurrence): Promise<void> {
    const { doc, permit } = occurrence;
    const run = new Date(occurrence.run);
    const stored = permit && doc.progress;
    if (stored && stored.run > run) return;
    let progress = stored?.run.getTime() === run.getTime() ? stored : { run };
    for await (const chunk of blamingSource(streamDocuments(this.bus.database, doc.source!, progress))) {
      await permit?.checkpoint(progress);
      if (permit?.wanted() === false) return;
      const payloads = chunk.map((document) => this.#wrap(doc, { document }));
      await Promise.all(
        chunk.map(({ _id }, index) => this.#send(occurrence, keyFor(occurrence, _id), payloads[index]!)),
      );
      if (permit?.wanted() === false) return;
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
