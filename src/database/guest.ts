import type { Db } from 'mongodb';

const guests = new WeakSet<object>();

/** Instances on this handle use what an application has set up, and make no collection, index or marker of their own. */
export function asGuest(db: Db): Db {
  guests.add(db);
  return db;
}

export function isGuest(connectionDb: unknown): boolean {
  return guests.has(connectionDb as object);
}
