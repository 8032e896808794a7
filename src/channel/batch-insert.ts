import type { ClientSession, Document, ObjectId } from 'mongodb';
import { asAborted, Code, explainRefusal, serverError } from '../database/driver-errors';
import { idText } from '../database/id-text';
import type { Channel, OpenChannel } from './channel';
import { type Envelope, type OutgoingMessage, packedDocument, singleDocument } from './format';

export interface Outgoing extends OutgoingMessage {
  /** The write waits for a majority and the journal, whatever the connection's write concern. */
  durable?: boolean;
  /** Checked before each try. The message is left out once `wanted` returns false. */
  permit?: { wanted(): boolean } | undefined;
  /** Set if it was stored before another message failed its batch. It is skipped when each is retried alone. */
  stored?: boolean;
  /** Its number among the instance's messages, if they are numbered. */
  serial?: number;
}

/** The messages of one document. Its envelope, and so its `_id`, is the same in every try. */
interface PendingDocument {
  envelope: Envelope;
  messages: Outgoing[];
}

interface Failure {
  index: number;
  code: number;
  errmsg: string;
  keyPattern?: Document;
  errorLabels?: string[] | undefined;
}

/** Inserts one batch into the channel. However often it is retried, each message is stored once. */
export class BatchInsert {
  #pending: PendingDocument[];
  #tries = 0;
  readonly #messages: Outgoing[];
  readonly #pack: boolean;
  readonly #durable: boolean;
  readonly #keyed: boolean;

  constructor(
    private readonly channel: Channel,
    open: OpenChannel,
    messages: Outgoing[],
    private readonly onDocument?: (id: unknown, messages: Outgoing[]) => void,
  ) {
    const keys = new Set<string>();
    const unique = messages.filter(
      ({ key, stored, permit }) =>
        !stored && (permit?.wanted() ?? true) && (key === undefined || (!keys.has(key) && keys.add(key))),
    );
    this.#messages = unique;
    this.#pack = open.pack;
    this.#keyed = keys.size > 0;
    this.#durable = messages.some(({ durable }) => durable);
    this.#pending = (open.pack && unique.length > 0 ? [unique] : unique.map((message) => [message])).map((group) => ({
      envelope: channel.envelope(open.server),
      messages: group,
    }));
  }

  async attempt(open: OpenChannel): Promise<void> {
    const attempt = ++this.#tries;
    if (this.#keyed) await open.keyIndex.get();
    if (attempt > 1 && this.#pending.length > 1) await this.#skipWritten(open);

    // An attempt that timed out may still get its reply later, and must then stop.
    while (attempt === this.#tries) {
      if (this.#durable) this.#keep(({ permit }) => permit?.wanted() ?? true);
      const pending = this.#pending;
      if (pending.length === 0) return;
      const failure = await this.#insert(open, pending);
      if (!failure || attempt !== this.#tries) return;
      if (failure.code !== Code.DuplicateKey) {
        this.#markStoredBefore(pending.slice(failure.index));
        throw serverError(failure, failure.errorLabels);
      }
      const isOwnId = failure.keyPattern ? '_id' in failure.keyPattern : failure.errmsg.includes('index: _id_ ');
      this.#pending = pending.slice(failure.index + (isOwnId ? 1 : 0));
      if (isOwnId) continue;
      if (!this.#keyed || (failure.keyPattern && !('keys' in failure.keyPattern))) throw serverError(failure);
      await this.#dropStoredKeys(open);
    }
  }

  /** Ends any attempt that still waits for a reply. */
  abandon(): void {
    this.#tries++;
  }

  /** One try inside the caller's session. A duplicate key would abort its transaction, so keys are looked up first. */
  async attemptIn(session: ClientSession, open: OpenChannel): Promise<void> {
    const options = this.channel.database.sessions.optionsFor(session);
    if (this.#keyed) {
      await open.keyIndex.get();
      await this.#dropStoredKeys(open, session);
    }
    for (const each of this.#pending) {
      await open.collection.insertOne(this.#document(each), options).catch((error: unknown) => {
        throw (session.inTransaction() && asAborted(error)) || explainRefusal(error);
      });
    }
  }

  // This sends the raw command, because insertMany cannot carry the `collectionUUID` of the DropGuard.
  async #insert(
    { server: { db }, collection, guard }: OpenChannel,
    pending: PendingDocument[],
  ): Promise<Failure | undefined> {
    const { w, j, wtimeout } = db.writeConcern ?? {};
    // Without an acknowledgement there would be no way to keep order, or to know of a failure.
    const writeConcern = this.#durable ? { w: 'majority' } : db.writeConcern && { w: w === 0 ? 1 : w, j, wtimeout };
    const documents = pending.map((each) => this.#document(each));
    const command = { insert: collection.collectionName, documents, writeConcern };
    const reply = await guard.run(command, { ignoreUndefined: true, signal: this.channel.database.overdue });
    const errorLabels = reply.errorLabels as string[] | undefined;
    if (reply.writeConcernError) throw serverError(reply.writeConcernError as Failure, errorLabels);
    const failure = (reply.writeErrors as Failure[] | undefined)?.[0];
    return failure && { ...failure, errorLabels };
  }

  #markStoredBefore(rest: PendingDocument[]): void {
    const unwritten = new Set(rest.flatMap(({ messages }) => messages));
    for (const message of this.#messages) if (!unwritten.has(message)) message.stored = true;
  }

  #document({ envelope, messages }: PendingDocument): Document {
    this.onDocument?.(envelope._id, messages);
    return this.#pack ? packedDocument(envelope, messages) : singleDocument(envelope, messages[0]!);
  }

  /**
   * Documents are written in order, so all before the last stored one were written, even if they are evicted by now.
   * That last one is sent again: its duplicate-key error waits for the write concern.
   */
  async #skipWritten({ collection }: OpenChannel): Promise<void> {
    const ids = this.#pending.map(({ envelope }) => envelope._id as ObjectId);
    const found = await collection.find({ _id: { $in: ids } }, { projection: { _id: 1 } }).toArray();
    const stored = new Set(found.map(({ _id }) => idText(_id)));
    const last = this.#pending.findLastIndex(({ envelope }) => stored.has(idText(envelope._id)));
    this.#pending = this.#pending.slice(Math.max(0, last));
  }

  async #dropStoredKeys({ collection }: OpenChannel, session?: ClientSession): Promise<void> {
    const keys = this.#pending.flatMap(({ messages }) => messages.flatMap(({ key }) => key ?? []));
    const found = collection.find({ keys: { $in: keys, $exists: true } }, { projection: { keys: 1 }, session });
    const stored = new Set((await found.toArray()).flatMap((document) => document.keys as string[]));
    this.#keep(({ key }) => key === undefined || !stored.has(key));
  }

  #keep(test: (message: Outgoing) => boolean): void {
    this.#pending = this.#pending
      .map(({ envelope, messages }) => ({ envelope, messages: messages.filter(test) }))
      .filter(({ messages }) => messages.length > 0);
  }
}
