import type { ChangeStreamOptions, Document } from 'mongodb';
import type { StreamEvent } from '../channel/change-stream/ordered-stream';
import type { Source } from '../channel/reader';
import type { Leasable } from '../leases/claim';
import type { TableSpec } from '../tables/table-setup';
import type { Payload } from '../payload/encode';

export const RELAYS: TableSpec = { suffix: 'relays', version: 1, indexes: [] };

/** One for the outbox, and one for each name given to `publishChanges`. docs/reference/storage.md describes it. */
export interface RelayDocument extends Leasable {
  /** The database and the collection that it follows. */
  source: string;
  /** All changes up to here are published. */
  position?: string;
}

/** Says whether this process still holds the relay's lease. Once it is false, it stays so. */
export type IsHeld = () => boolean;

/** What a relay follows, and what it does with each change. */
export interface RelaySpec<Event extends StreamEvent, Item extends { payload: Payload }> {
  id: string;
  leaseMs: number;
  source: Source;
  /** The pipeline must let an invalidate through. */
  streamOptions(): ChangeStreamOptions & { pipeline: Document[] };
  /** What to publish for a change. With `'reopen'`, the change is read again under new `streamOptions`. It must not fail. */
  itemsOf(event: Event): Item[] | Promise<Item[]> | 'reopen';
  /** Publishes in order. The same items may come again, in any process, and must then have no effect. */
  publish(items: Item[], isHeld: IsHeld): Promise<void>;
  /** Changes have been missed. The relay goes on once this has resolved. */
  onGap(cause: string, isHeld: IsHeld): Promise<void>;
}
