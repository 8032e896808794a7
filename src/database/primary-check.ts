import type { Document } from 'mongodb';
import { collectionOf, type Server } from './database';
import { transient } from './driver-errors';

/** Resolves if the server that takes the collection's writes answers. It sends one command, and writes nothing. */
export async function askPrimary({ db, kind }: Server, collection: string, signal: AbortSignal): Promise<void> {
  if (kind === 'sharded') {
    // A router answers `hello` by itself, even when the shard has no primary.
    await collectionOf(db, collection).findOne({ _id: null } as Document, { signal });
    return;
  }
  // A client with `directConnection` also sends commands to a secondary.
  const hello = await db.command({ hello: 1 }, { readPreference: 'primary', signal });
  if (!hello.isWritablePrimary) throw transient('the server is not a primary');
}
