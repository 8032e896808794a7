import { createHash } from 'node:crypto';
import { isOurError } from '../base/errors';
import { isBsonError, isClientClosed, isCursorLost, isTransient } from '../channel/driver-errors';
import { idText } from '../channel/log';
import { fromStored, type Payload } from '../channel/payload';
import type { Core } from '../pubsub/core';
import type { Producer } from '../queues/producer';
import type { ScheduleDocument } from './schedule-document';
import { loadDocuments, streamDocuments } from './source';

/** Sources that are read at once. Each holds a connection and a batch of documents. */
const MAX_OPEN_SOURCES = 16;

/** Trying again will not help this schedule. Any other failure is the database's, and passes. */
export class ScheduleFault extends Error {
  constructor(override readonly cause: unknown) {
    super('The schedule is at fault.');
  }
}

export interface Occurrence {
  doc: ScheduleDocument;
  run: number;
  /** Publishing under this key again adds nothing. */
  key: string;
  /** False once this process may no longer publish it. */
  wanted: () => boolean;
  /**
   * Reading a source takes time. Before each publish from one, this asks the database whether the occurrence is still
   * ours, and records the progress. A triggered occurrence has none.
   */
  checkpoint?: (progress?: ScheduleDocument['progress']) => Promise<void>;
}

/** Publishes an occurrence to subscribers or to queues, with the documents of its source. */
export class Delivery {
  #openSources = 0;
  readonly #waitingSources: (() => void)[] = [];

  constructor(
    private readonly core: Core,
    private readonly producer: () => Producer,
  ) {}

  /** Rejects with a `ScheduleFault`, or with the database's error. */
  deliver(occurrence: Occurrence): Promise<unknown> {
    const { doc, key } = occurrence;
    return doc.source ? this.#deliverSource(occurrence) : this.#send(occurrence, key, fromStored(doc.payload));
  }

  #send({ doc, run, wanted }: Occurrence, key: string, payload: Payload): Promise<unknown> {
    const message = { topic: doc.topic, payload, key, schedule: { key: doc._id, scheduledFor: new Date(run) } };
    if (doc.deliverTo === 'subscribers')
      return this.core.writer.write({ ...message, durable: true, wanted }).catch(blamePayload);
    return wanted() ? this.producer().publish(message).catch(blamePayload) : Promise.resolve();
  }

  async #deliverSource(occurrence: Occurrence): Promise<void> {
    if (this.#openSources >= MAX_OPEN_SOURCES) await new Promise<void>((resolve) => this.#waitingSources.push(resolve));
    else this.#openSources++;
    try {
      const { doc, key, wanted } = occurrence;
      if (!wanted()) return;
      if (doc.source!.perDocument) return await this.#deliverEach(occurrence);
      const documents = await loadDocuments(this.core.database, doc.source!).catch(blameSource);
      await occurrence.checkpoint?.();
      await this.#send(occurrence, key, this.#wrap(doc, { documents }));
    } finally {
      const next = this.#waitingSources.shift();
      if (next) next();
      else this.#openSources--;
    }
  }

  /** The matches may be more than the channel holds, so keys alone cannot keep a takeover from repeating them. */
  async #deliverEach(occurrence: Occurrence): Promise<void> {
    const { doc, checkpoint, wanted } = occurrence;
    const run = new Date(occurrence.run);
    const stored = checkpoint && doc.progress;
    if (stored && stored.run > run) return;
    let progress = stored?.run.getTime() === run.getTime() ? stored : { run };
    for await (const chunk of blamingSource(streamDocuments(this.core.database, doc.source!, progress))) {
      await checkpoint?.(progress);
      if (!wanted()) return;
      const payloads = chunk.map((document) => this.#wrap(doc, { document }));
      await Promise.all(
        chunk.map(({ _id }, index) => this.#send(occurrence, keyFor(occurrence, _id), payloads[index]!)),
      );
      if (!wanted()) return;
      progress = { run, id: chunk.at(-1)!._id };
    }
  }

  #wrap(doc: ScheduleDocument, fields: object): Payload {
    const { codec } = this.core;
    try {
      return codec.encode({ payload: codec.decode(doc.payload), ...fields });
    } catch (error) {
      throw new ScheduleFault(error);
    }
  }
}

function keyFor({ key }: Occurrence, id: unknown): string {
  const text = idText(id);
  return `${key}.${text.length <= 48 ? text : createHash('sha256').update(text).digest('base64url')}`;
}

function blamePayload(error: unknown): never {
  throw isBsonError(error) || (isOurError(error) && error.code === 'PAYLOAD_TOO_LARGE')
    ? new ScheduleFault(error)
    : error;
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
  throw passing ? error : new ScheduleFault(error);
}
