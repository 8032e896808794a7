import type { Document } from 'mongodb';
import { performance } from '../base/timers';

/** The fields of work that processes compete for. */
export interface Leasable {
  _id: string;
  v: number;
  /** When it may be claimed. Under a lease, that is when the lease runs out, so crashed work needs no sweeper. */
  due?: Date;
  /** The token of the latest claim, until that is settled. */
  lease?: string;
  /** Claims so far. */
  attempts: number;
  /** Claims since one was last settled. With more than one, a process has died or stalled while it held this. */
  claims?: number;
  /** Written just before work is started that must not be blamed for a crash unless it was. */
  trial?: Trial;
  /** How much of a process's capacity it takes up, if that is more than 1. */
  weight?: number | undefined;
}

export interface Trial {
  attempt: number;
  /** How many trials it has had in a row, this one included. 0 for a run beside other work. */
  count: number;
}

/** One document, held by this process. */
export class Claim<Doc> {
  /** Called when the lease has run out with no word from the database. It may yet turn out to hold. */
  onLapsed: (() => void) | undefined;
  /** Called once, when the document is found to be gone or another's. */
  onLost: (() => void) | undefined;
  lost = false;
  /** The memory that the document takes, where that is counted. */
  bytes = 0;

  constructor(
    readonly doc: Doc,
    readonly token: string,
    /** By `performance.now()`. */
    public validUntil: number,
  ) {}

  get valid(): boolean {
    return !this.lost && performance.now() < this.validUntil;
  }
}

export interface Update {
  $set?: Document;
  $inc?: Document;
  $unset?: Document;
}

/** What becomes of a claimed document. Claims that are given the same object share one statement. */
export type Outcome = 'delete' | Update;

/** Takes back a claim whose work has not begun, as if it had not been made. */
export function unclaimed($set: Document): Update {
  return { $set, $inc: { attempts: -1, claims: -1 } };
}

/** A token that has been written on documents, which are yet to be read. */
export interface Stamp<Doc = unknown> {
  ids: string[];
  /** How many of them carry the token, at most. */
  count: number;
  lease: string;
  /** By `performance.now()`. */
  sentAt: number;
  validUntil: number;
  /** A lone document comes back with its claim. */
  doc?: Doc | undefined;
}

export interface Settlement<Doc> {
  claim: Claim<Doc>;
  outcome: Outcome;
  /** The size of the outcome, if it can be large. */
  bytes?: number;
}
