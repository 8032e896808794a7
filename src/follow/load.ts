import type { Document } from 'mongodb';
import type { FollowerChoice } from './choose-follower';
import type { OplogEntry } from './oplog';
import type { Write } from './selection';
import type { Followed } from './types';

export interface Loaded {
  results: Followed[];
  gap: boolean;
  /** The entries, or the part of one, that are still to be loaded. */
  rest: OplogEntry[];
}

/** Loads the documents of the first entries. Returns `undefined` if they are too large to load together. */
export async function load(choice: FollowerChoice, all: OplogEntry[]): Promise<Loaded | undefined> {
  const { collection, selection, cursors, evicts } = choice;
  const alone = all.findIndex(({ batch }) => batch && (batch.commit || batch.skip > 0));
  const entries = alone < 0 ? all : all.slice(0, Math.max(1, alone));
  const rest = all.slice(entries.length);

  const batches = entries.filter(({ batch }) => batch);
  const inner = batches.length > 0 ? await selection.loadWrites(collection, batches) : undefined;
  if (inner?.next !== undefined) {
    if (entries.length > 1) return undefined;
    const [{ batch, ...entry }] = entries as [OplogEntry];
    if (!batch!.uncommitted) rest.unshift({ ...entry, batch: { ...batch!, skip: inner.next } });
  }
  const writes = inner?.writes ?? new Map<string, Write[]>();

  // Only a change stream's entries, which have a token, come with their documents.
  const keysOnly = entries.filter(({ id, token }) => token === undefined && !writes.has(id));
  // If the filter matches none of the writes in an `applyOps` entry, it is tried on the whole entry, once.
  const whole = keysOnly.filter(({ batch }) => !batch?.commit && !batch?.skip);
  const loaded = whole.length > 0 ? await selection.load(collection, whole) : new Map<string, Document>();
  if (!loaded) return undefined;
  // Eviction removes the oldest first. If the oldest missing one is still stored, the filter explains them all.
  const oldestMissing = evicts ? keysOnly.find(({ id }) => !loaded.has(id)) : undefined;
  const gap = oldestMissing !== undefined && !(await selection.isStored(collection, oldestMissing));

  const results = entries.flatMap((entry): Followed[] => {
    const { id, batch, token } = entry;
    if (batch && writes.has(id)) {
      return (batch.uncommitted ? [] : writes.get(id)!).map(({ index, document }) => ({
        cursor: cursors.write({ ...entry, unread: batch.size - index - 1 + batch.later }),
        document: selection.forUser(document),
      }));
    }
    const document = token === undefined ? loaded.get(id) : entry.document;
    return document ? [{ cursor: cursors.write(entry), document: selection.forUser(document) }] : [];
  });
  return { results, gap, rest };
}
