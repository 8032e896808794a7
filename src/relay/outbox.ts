import type { ClientSession } from 'mongodb';
import { ignore, settleWithin, CachedPromise, sleep } from '../base/async';
import { detach } from '../base/async-context';
import { MongodbEventsError, toError } from '../base/errors';
import type { Bus, Dependent } from '../bus/bus';
import type { StreamEvent } from '../channel/change-stream/ordered-stream';
import type { OutgoingMessage, Part } from '../channel/format';
import { query, type Source } from '../channel/reader';
import { collectionOf, findCollection } from '../database/database';
import { Code, codeOf } from '../database/driver-errors';
import { transactionOf } from '../database/sessions';
import { findDamage, ifPresent, isObject, isText, type Shape } from '../tables/damage';
import { BY_ID, newId, openTable, type Table } from '../tables/table';
import type { TableSpec } from '../tables/table-setup';
import { fromStored, toStored } from '../payload/encode';
import { estimateMemory } from '../payload/estimate-memory';
import { positionNow } from './position';
import { publishInOrder } from './publish-in-order';
import { DEFAULT_LEASE_MS, Relay } from './relay';
import { type IsHeld, RELAYS } from './types';

export const OUTBOX: TableSpec = { suffix: 'outbox', version: 1, indexes: [] };
export const OUTBOX_RELAY = 'outbox';

/** How long `close` waits for this instance's committed messages to be published. */
const DRAIN_MS = 3000;
const DRAIN_POLL_MS = 10;
const PAGE_SIZE = 1000;
const SHAPE: Shape = {
  v: (v) => v === OUTBOX.version,
  event: isText,
  key: ifPresent(isText),
  to: ifPresent(isText),
  types: ifPresent(Array.isArray),
  trace: ifPresent(isObject),
};

/** A message that was published in a transaction, until it is in the channel. docs/reference/storage.md describes it. */
export interface OutboxDocument extends Part {
  _id: string;
  v: number;
  at: Date;
  /** The instance that wrote it. */
  writer: string;
}

interface Inserted extends StreamEvent {
  fullDocument: OutboxDocument;
}

interface Item extends OutgoingMessage {
  id: string;
}

/**
 * A transaction cannot write to a capped collection. So its messages go into an ordinary one, and a relay moves them to the
 * channel in the order of their commits. Nothing here runs until a transaction has published, in any process.
 */
export class Outbox implements Dependent {
  readonly #table: Table<OutboxDocument>;
  readonly #source: Source;
  readonly #writer = newId();
  readonly #registered = new CachedPromise(() => detach(() => this.#register()));
  #relay: Relay<Inserted, Item> | undefined;
  #exists = false;
  #hasWritten = false;

  constructor(private readonly bus: Bus) {
    const { database } = bus;
    this.#table = openTable(bus, OUTBOX);
    const open: Source['open'] = async () => {
      const { server, documents } = await this.#table.setup.handles.get();
      return { server, collection: documents };
    };
    this.#source = { database, open, forget: ignore };
  }

  async write(session: ClientSession, { topic, payload, key, to, trace }: OutgoingMessage): Promise<void> {
    const { database } = this.bus;
    await this.#registered.get();
    if (!this.#exists && !this.#mayCreate(session)) await database.retry(() => this.#create());
    const at = new Date(database.clock.now());
    const fields = { v: OUTBOX.version, at, writer: this.#writer, event: topic, key, to, trace };
    const doc = { _id: newId(), ...fields, ...toStored(payload) };
    this.#hasWritten = true;
    await this.#table.within(session).run((outbox, options) => outbox.insertOne(doc, options));
  }

  /** Makes this process one of those that empty the outbox, if any process has ever written to it. It never rejects. */
  async joinIfUsed(): Promise<void> {
    const { database, channel, reportError } = this.bus;
    if (this.#relay?.isStarted) return;
    const find = async (): Promise<unknown> => {
      const { db } = await database.server();
      const relays = collectionOf<{ _id: string }>(db, `${channel.settings.name}_${RELAYS.suffix}`);
      return relays.findOne({ _id: OUTBOX_RELAY }, { projection: { _id: 1 } });
    };
    try {
      if ((await database.retry(find)) && !this.bus.closed) this.#openRelay().start();
    } catch (error) {
      // A role that was made for schedules alone need not cover the relays.
      if (!this.bus.closed && codeOf(error) !== Code.Unauthorized) reportError(error);
    }
  }

  /** Running handlers may still commit transactions. */
  async stop(): Promise<void> {}

  async close(): Promise<void> {
    const over = new AbortController();
    const drain = async (): Promise<void> => {
      while (!over.signal.aborted && (await this.#table.findOne({ writer: this.#writer }, { _id: 1 })))
        await sleep(DRAIN_POLL_MS, over.signal);
    };
    if (this.#hasWritten) await settleWithin(drain(), DRAIN_MS);
    over.abort();
    await this.#relay?.close();
  }

  async #register(): Promise<true> {
    const relay = this.#openRelay();
    const now = await query(this.#source, positionNow);
    // With nothing left to publish, the relay need not read through the oplog of the time since it last ran.
    const isEmpty = !(await this.#table.findOne({}, { _id: 1 }));
    await (isEmpty ? relay.register(now, { skipsAhead: true }) : relay.register());
    relay.start();
    return true;
  }

  /** A transaction that is under way fails on a collection which is made beside it. So it makes that itself, where it can. */
  #mayCreate(session: ClientSession): boolean {
    const { options } = transactionOf(session) as { options?: { readConcern?: { level?: string } } };
    return this.bus.database.reached?.kind === 'replica-set' && (options?.readConcern?.level ?? 'local') === 'local';
  }

  async #create(): Promise<void> {
    const { server, collection } = await this.#source.open();
    if (!(await findCollection(server.db, collection.collectionName))) {
      await server.db.createCollection(collection.collectionName).catch((error: unknown) => {
        if (codeOf(error) !== Code.NamespaceExists) throw error;
      });
    }
    this.#exists = true;
  }

  #openRelay(): Relay<Inserted, Item> {
    this.bus.dependents.add(this);
    return (this.#relay ??= new Relay(this.bus, {
      ...{ id: OUTBOX_RELAY, leaseMs: DEFAULT_LEASE_MS, source: this.#source },
      streamOptions: () => ({ pipeline: [{ $match: { operationType: { $in: ['insert', 'invalidate'] } } }] }),
      itemsOf: ({ fullDocument }) => this.#itemsOf(fullDocument),
      publish: (items, isHeld) => this.#publish(items, isHeld),
      onGap: (cause, isHeld) => this.#publishStored(cause, isHeld),
    }));
  }

  #itemsOf(doc: OutboxDocument): Item[] {
    const { _id: id, event: topic, key = `outbox ${id}`, to, trace } = doc;
    const damage = this.#table.setup.newerFormat(doc) ?? findDamage(doc, SHAPE);
    if (!damage)
      return [{ id, topic, key, to, trace, payload: { ...fromStored(toStored(doc)), memory: estimateMemory(doc) } }];
    this.#reportLeft(id, damage);
    return [];
  }

  async #publish(items: Item[], isHeld: IsHeld): Promise<void> {
    const published = new Set(items.map(({ id }) => id));
    await publishInOrder(this.bus, items, isHeld, ({ id }, error) => {
      published.delete(id);
      this.#reportLeft(id, error);
    });
    if (isHeld()) await this.#table.apply([...published], { update: 'delete' });
  }

  /** The messages are still here. Only the order of their commits is lost, and that of their calls stands in for it. */
  async #publishStored(cause: string, isHeld: IsHeld): Promise<void> {
    const shape = { sort: { _id: 1 }, hint: BY_ID, limit: PAGE_SIZE } as const;
    for (let after = ''; isHeld();) {
      const page = await this.#table.findBatch({ _id: { $gt: after } }, shape);
      if (page.length === 0) return;
      this.bus.warn(`The outbox is published in about the order of its calls, not of its commits, since ${cause}.`);
      await this.#publish(
        page.flatMap((doc) => this.#itemsOf(doc)),
        isHeld,
      );
      after = page.at(-1)!._id;
    }
  }

  #reportLeft(id: string, cause: unknown): void {
    const message = `The message ${id} cannot be published, and stays in the outbox: ${toError(cause).message}`;
    this.bus.reportError(new MongodbEventsError('INVALID_ARGUMENT', message, { cause }));
  }
}
