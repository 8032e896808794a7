import type { Db } from 'mongodb';
import type { Time } from '../base/time';
import type { Clock } from './clock';

/** What comes with a `Db` that has no server behind it. */
export interface StandIn {
  time: Time;
  clock: Clock;
}

const standIns = new WeakMap<object, StandIn>();

export function asStandIn(db: object, standIn: StandIn): Db {
  standIns.set(db, standIn);
  return db as Db;
}

export function standInOf(connectionDb: unknown): StandIn | undefined {
  return standIns.get(connectionDb as object);
}
