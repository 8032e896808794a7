import { onAbort } from '../base/abort';
import { ignore, settleWithin, sleep } from '../base/async';
import { detach } from '../base/async-context';
import type { Bus } from '../bus/bus';
import type { StreamEvent } from '../channel/change-stream/ordered-stream';
import { type Claim, endLease, type Lease, takeLease } from '../leases/claim';
import { LeaseManager } from '../leases/lease-manager';
import { Notifier } from '../leases/notifier';
import { type Consumer, type Incoming, Poller } from '../leases/poller';
import { BY_ID, openTable, type Table, type Transition } from '../tables/table';
import type { Payload } from '../payload/encode';
import { RelayRun } from './relay-run';
import { type RelayDocument, RELAYS, type RelaySpec } from './types';

/** When the process that publishes dies, another takes over after so long. */
export const DEFAULT_LEASE_MS = 10_000;
const CLOSE_DEADLINE_MS = 3000;

type Claimed = Claim<RelayDocument>;

/** The notifier's topic on which a relay says that it exists, or that its lease is free. */
export function relayTopic(id: string): string {
  return `relay ${id}`;
}

/**
 * Publishes a collection's changes, each once and in commit order, however many processes run it. They compete for one
 * lease, and its holder has a `RelayRun`. The lease keeps the order and saves work. The items' keys give exactly once.
 */
export class Relay<Event extends StreamEvent, Item extends { payload: Payload }> implements Consumer<RelayDocument> {
  readonly #table: Table<RelayDocument>;
  readonly #leases: LeaseManager<RelayDocument>;
  readonly #notifier: Notifier;
  readonly #closing = new AbortController();
  readonly #warn = (message: string): void => this.bus.warn(message);
  readonly #unlisten: () => void;
  #poller: Poller<RelayDocument> | undefined;
  #holding: Promise<void> | undefined;
  #closed: Promise<void> | undefined;

  constructor(
    private readonly bus: Bus,
    private readonly spec: RelaySpec<Event, Item>,
  ) {
    this.#table = openTable(bus, RELAYS);
    this.#leases = new LeaseManager(this.#table, spec.leaseMs);
    this.#notifier = Notifier.join(bus, this.#warn);
    this.#unlisten = onAbort(bus.database.signal, () => void this.close());
  }

  /** Stores the relay if it is new, and resolves with what is stored. With `skipsAhead`, an earlier position moves to this one. */
  async register(position?: string, { skipsAhead = false } = {}): Promise<RelayDocument> {
    const { id, source } = this.spec;
    const { collection } = await source.database.retry(() => source.open());
    const fields = { v: RELAYS.version, source: collection.namespace, due: new Date(0), attempts: 0 };
    const update = skipsAhead
      ? { $setOnInsert: fields, $max: { position } }
      : { $setOnInsert: { ...fields, position } };
    const stored = (await this.#table.findAndUpdate({ _id: id }, () => update, { upsert: true }))!;
    this.#table.setup.checkVersion(stored);
    this.#notifier.sendDue(relayTopic(id), 0);
    await this.#notifier.flush();
    return stored;
  }

  /** Competes for the lease from now on. */
  start(): void {
    if (this.isStarted || this.#closing.signal.aborted) return;
    const { id } = this.spec;
    detach(() => {
      const options = { filter: { _id: id }, index: BY_ID, topic: relayTopic(id), onError: this.#report };
      this.#poller = new Poller(this.#leases, this.#notifier, this, options);
      void this.#keepRegistered();
    });
  }

  get isStarted(): boolean {
    return this.#poller !== undefined;
  }

  /** Finishes the batch that is being published, and frees the lease for another process. It never rejects. */
  close(): Promise<void> {
    return (this.#closed ??= this.#close());
  }

  capacity(): number {
    return this.#holding ? 0 : 1;
  }

  claimTransition(lease: Lease, now: Date): Transition {
    return { when: { due: { $lte: now } }, update: takeLease(lease) };
  }

  async accept({ claims }: Incoming<RelayDocument>): Promise<void> {
    const [claim] = await claims;
    if (!claim) return;
    this.#holding = this.#hold(claim)
      .catch(this.#report)
      .finally(() => {
        this.#holding = undefined;
        this.#poller!.wake(0);
        this.#poller!.capacityFreed();
      });
  }

  async #hold(claim: Claimed): Promise<void> {
    const newerFormat = this.#table.setup.newerFormat(claim.doc);
    if (newerFormat) {
      // A process of the release that wrote it will take it when our lease has run out.
      this.#leases.drop(claim);
      throw newerFormat;
    }
    const store = (position: string): Promise<boolean> =>
      this.#leases.update([{ claim, transition: { update: { $set: { position } } } }]);
    const { signal } = this.#closing;
    const run = new RelayRun(this.bus, this.spec, claim, store, signal);
    const update = endLease({ $set: { position: await run.finished, due: new Date(0), attempts: 0 } });
    await this.#leases.update([{ claim, transition: { update } }]).finally(() => this.#leases.drop(claim));
    this.#notifier.sendDue(relayTopic(this.spec.id), 0);
    if (run.hasGivenUp) await sleep(this.spec.leaseMs, signal, { keepAlive: false });
  }

  /** If the document is deleted, it comes back with no position, which its next holder takes for a gap. */
  async #keepRegistered(): Promise<void> {
    const { signal } = this.#closing;
    const { id, leaseMs } = this.spec;
    const restore = async (): Promise<unknown> =>
      (await this.#table.findOne({ _id: id }, { _id: 1 })) ?? this.register();
    for (;;) {
      await sleep(leaseMs, signal, { keepAlive: false });
      if (signal.aborted) return;
      // The poller reports a database that is away.
      if (!this.#holding) await restore().catch(ignore);
    }
  }

  readonly #report = (error: unknown): void => {
    if (!this.#closing.signal.aborted) this.bus.reportError(error);
  };

  async #close(): Promise<void> {
    this.#closing.abort();
    this.#unlisten();
    const stopped = this.#poller?.stop().then(() => this.#holding);
    if (stopped) await settleWithin(stopped, CLOSE_DEADLINE_MS);
    await this.#notifier.leave(this.#warn).catch(ignore);
  }
}
