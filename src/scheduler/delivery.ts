import { createHash } from 'node:crypto';
import { isOurError } from '../base/errors';
import { isBsonError, isClientClosed, isCursorLost, isTransient } from '../channel/driver-errors';
import { idText } from '../channel/log';
import { fromStored, type Payload } from '../channel/payload';
import type { Core } from '../pubsub/core';
import type { Producer } from '../queues/producer';
import type { ScheduleDocument, ScheduleTable } from './schedule-document';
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
  /** The lease under which progress is recorded. */
  lease?: string;
}

/** Publishes an occurrence to subscribers or to queues, with the documents of its source. */
export class Delivery {
  #openSources = 0;
  readonly #waitingSources: (() => void)[] = [];

  constructor(
    private readonly core: Core,
    private readonly table: ScheduleTable,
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
      const { doc, key } = occurrence;
      if (doc.source!.perDocument) return await this.#deliverEach(occurrence);
      const documents = await loadDocuments(this.core.database, doc.source!).catch(blameSource);
      await this.#send(occurrence, key, this.#wrap(doc, { documents }));
    } finally {
      const next = this.#waitingSources.shift();
      if (next) next();
      else this.#openSources--;
    }
  }

  /** The matches may be more than the channel holds, so keys alone cannot keep a takeover from repeating them. */
  async #deliverEach(occurrence: Occurrence): Promise<void> {
    const { doc, run, lease, wanted } = occurrence;
    const progress = lease === undefined ? undefined : doc.progress;
    if (progress && progress.run.getTime() > run) return;
    const chunks = streamDocuments(
      this.core.database,
      doc.source!,
      progress?.run.getTime() === run ? progress : undefined,
    );
    try {
      for (
        let chunk = await chunks.next().catch(blameSource);
        !chunk.done;
        chunk = await chunks.next().catch(blameSource)
      ) {
        const payloads = chunk.value.map((document) => this.#wrap(doc, { document }));
        await Promise.all(
          chunk.value.map(({ _id }, index) => this.#send(occurrence, keyFor(occurrence, _id), payloads[index]!)),
        );
        if (!wanted()) return;
        if (lease === undefined) continue;
        const $set = { progress: { run: new Date(run), id: chunk.value.at(-1)!._id as unknown } };
        const { matchedCount } = await this.table.retry((schedules) =>
          schedules.updateOne({ _id: doc._id, lease }, { $set }),
        );
        if (matchedCount === 0) return;
      }
    } finally {
      await chunks.return(undefined);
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

function blameSource(error: unknown): never {
  const passing =
    isTransient(error) ||
    isCursorLost(error) ||
    isClientClosed(error) ||
    (isOurError(error) && error.code === 'CLOSED');
  throw passing ? error : new ScheduleFault(error);
}
