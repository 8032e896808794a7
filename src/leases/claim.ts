// What jobs and schedules have in common: the fields of a lease, and the updates that take and end one.
import type { Document } from 'mongodb';
import { performance } from '../base/timers';
import type { Transition } from '../tables/table';

/** The fields of work that processes compete for. */
export interface Leasable {
  _id: string;
  v: number;
  /** When it may be claimed. Under a lease, that is when the lease runs out, so crashed work needs no sweeper. */
  due?: Date;
  /** The token of the latest claim, until its outcome is stored. */
  lease?: string;
  /** Claims so far. */
  attempts: number;
  /** Claims since an outcome was last stored. With more than one, a process has died or stalled while it held this. */
  claims?: number;
  /** Records a start, so that a crash counts only against work that had started. `count` is its isolated runs in a row. */
  trial?: { attempt: number; count: number };
  /** How much of a process's capacity it takes up, if that is more than 1. */
  weight?: number | undefined;
}

export interface Lease {
  token: string;
  until: Date;
}

/** One document, held by this process. */
export class Claim<Doc> {
  /** Called when the lease has run out with no answer from the database. It may yet turn out to hold. */
  onLapsed: (() => void) | undefined;
  /** Called once, when the document is found to be gone or another's. */
  onLost: (() => void) | undefined;
  lost = false;
  /** Set while the database is asked whether the claim still holds. It never rejects. */
  verifying: Promise<void> | undefined;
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

/** No schedule that fits into a document weighs more. */
const MAX_WEIGHT = 100_000;

export function weightOf({ weight }: Pick<Leasable, 'weight'>): number {
  return Number.isInteger(weight) && weight! > 1 && weight! <= MAX_WEIGHT ? weight! : 1;
}

export function takeLease({ token, until }: Lease, fields?: Document): Document {
  return { $set: { ...fields, lease: token, due: until }, $inc: { attempts: 1, claims: 1 } };
}

/** Adds the end of the lease to an outcome. The process has survived the work, so the record of crashes goes too. */
export function endLease(outcome: Document): Document {
  return { ...outcome, $unset: { lease: true, claims: true, trial: true, ...(outcome.$unset as Document) } };
}

/** Takes back a claim whose work has not begun, as if it had not been made. `fields` are expressions. */
export function undoClaim(fields: Document): Document[] {
  const counts = { attempts: { $add: ['$attempts', -1] }, claims: { $add: ['$claims', -1] } };
  return [{ $set: { ...fields, ...counts } }, { $unset: 'lease' }];
}

/** The server cannot count on from a value that is no number. NaN it can, and the claimer then finds the damage. */
export const MAKE_COUNTS_NUMERIC: Transition = {
  update: [
    {
      $set: {
        attempts: { $cond: [{ $isNumber: '$attempts' }, '$attempts', NaN] },
        claims: { $cond: [{ $isNumber: '$claims' }, '$claims', '$$REMOVE'] },
      },
    },
  ],
};
