import { EventEmitter } from 'node:events';
import { Code, codeOf } from '../../database/driver-errors';
import type { MemorySessionHandle } from '../../database/sessions';
import { unsupported } from './unsupported';
import type { Storage } from './storage';
import type { Store } from './store';

/** A transaction gives up after this many write conflicts in a row. */
const MAX_TRIES = 20;

/** Replaces the driver's session for one try of one transaction. It writes to copies of the collections. */
export class MemorySession extends EventEmitter implements MemorySessionHandle {
  /** The driver's session has an object for each transaction. */
  readonly transaction = {};
  readonly #copies = new Map<Store, { snapshot: Store; changed: Store }>();
  readonly #actions: (() => Promise<unknown>)[] = [];
  #isOpen = true;

  private constructor(private readonly storage: Storage) {
    super();
  }

  /** Like the driver's `withTransaction`, it runs `work` again if another writer has changed one of its documents. */
  static async transact<T>(storage: Storage, work: (session: MemorySession) => T | Promise<T>): Promise<T> {
    for (let tries = 1; ; tries++) {
      const session = new MemorySession(storage);
      try {
        const result = await work(session);
        session.#isOpen = false;
        const conflict = await storage.turns.run(() => session.#commit());
        if (conflict && tries === MAX_TRIES) throw conflict;
        if (conflict) continue;
        await Promise.all(session.#actions.map((action) => action()));
        return result;
      } finally {
        session.#isOpen = false;
        session.emit('ended');
      }
    }
  }

  inTransaction(): boolean {
    return this.#isOpen;
  }

  afterCommit(action: () => Promise<unknown>): void {
    this.#actions.push(action);
  }

  /** The collection as this transaction sees it. */
  viewOf(store: Store, storage: Storage): Store {
    if (storage !== this.storage) throw unsupported('transactions across two instances of createMemoryEvents');
    if (!this.#isOpen) throw unsupported('a use for a session whose transaction is over');
    if (!this.#copies.has(store)) this.#copies.set(store, { snapshot: store.copy(), changed: store.copy() });
    return this.#copies.get(store)!.changed;
  }

  /** Returns the conflict, if there is one. Nothing is written then. */
  #commit(): Error | undefined {
    try {
      for (const [store, { snapshot, changed }] of this.#copies) store.copy().merge(snapshot, changed);
    } catch (error) {
      if (codeOf(error) === Code.WriteConflict || codeOf(error) === Code.DuplicateKey) return error as Error;
      throw error;
    }
    for (const [store, { snapshot, changed }] of this.#copies) store.merge(snapshot, changed);
    return undefined;
  }
}
