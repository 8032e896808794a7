import type { CreateCollectionOptions, Document } from 'mongodb';
import type { Time } from '../../base/time';
import type { Turns } from '../time/turns';
import { Store } from './store';

/** On a real clock, a waiting caller needs a moment to read a result that expires at once. */
const EXPIRY_LAG_MS = 1000;

interface Transaction {
  viewOf(store: Store, storage: Storage): Store;
}

/** All collections of one instance. */
export class Storage {
  readonly stores = new Map<string, Store>();
  /** Called after each command that has added documents, with the last of them. */
  onAdded: ((collection: string, doc: Document) => void) | undefined;

  constructor(
    readonly time: Time,
    readonly turns: Turns,
  ) {}

  create(name: string, options: CreateCollectionOptions = {}): Store {
    const store = new Store(options, () => this.time.date());
    this.stores.set(name, store);
    return store;
  }

  /** Runs a command in a later turn of the event loop, as a server's reply would come. */
  run<T>(collection: string, command: (store: Store) => T, session?: Transaction): Promise<T> {
    return this.turns.run(() => {
      const store = this.stores.get(collection) ?? this.create(collection);
      store.expire(this.time.date() - (this.time.isManual ? 0 : EXPIRY_LAG_MS));
      if (session) return command(session.viewOf(store, this));
      const { lastRecordId } = store;
      try {
        return command(store);
      } finally {
        const added = store.lastRecordId > lastRecordId && store.at(store.lastRecordId);
        if (added) this.onAdded?.(collection, added.doc);
      }
    });
  }
}
