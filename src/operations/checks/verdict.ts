import type { Collection, Document } from 'mongodb';
import { toError } from '../../base/errors';
import { BOUNDED, type Storage } from '../storage';
import { count } from '../text';

/** What a verdict is about, so that a page can link to it. */
export type Topic =
  | { kind: 'queue'; queue: string }
  | { kind: 'job'; queue: string; id: string }
  | { kind: 'schedule'; key: string }
  | { kind: 'queues' | 'dead-jobs' | 'schedules' | 'failed-schedules' };

export interface Verdict {
  /** A fault stops messages or work. A warning may be meant, or may become one. */
  level: 'ok' | 'info' | 'warning' | 'fault';
  message: string;
  /** Every warning and every fault has one. */
  fix?: string;
  /** Takes the place of `fix` on the command line. */
  commandFix?: string;
  about?: Topic;
}

type More = Pick<Verdict, 'commandFix' | 'about'>;

export const ok = (message: string): Verdict => ({ level: 'ok', message });
export const info = (message: string): Verdict => ({ level: 'info', message });
export const warning = (message: string, fix: string, more?: More): Verdict => ({
  level: 'warning',
  message,
  fix,
  ...more,
});
export const fault = (message: string, fix: string, more?: More): Verdict => ({
  level: 'fault',
  message,
  fix,
  ...more,
});

/** What each check of stored work is given. */
export interface Inspection {
  storage: Storage;
  /** By the database's clock. */
  now: number;
  /** Work is overdue after so long. */
  lateMs: number;
  /** No count or search goes past so many documents. */
  maxRead: number;
}

export type WorkCheck = (inspection: Inspection) => Promise<Verdict[]>;

/** For a count that stops at `maxRead`. */
export function counted(amount: number, noun: string, { maxRead }: Inspection): string {
  return count(amount, noun).replace(/^\S+/, amount >= maxRead ? '$&+' : '$&');
}

/** A check builds no index, and goes without one that is missing. */
export function aggregate<T extends Document, Doc extends Document = Document>(
  collection: Collection<Doc>,
  pipeline: Document[],
  hint: string,
): Promise<T[]> {
  const run = (options?: { hint: string }): Promise<T[]> =>
    collection.aggregate<T>(pipeline, { ...BOUNDED, ...options }).toArray();
  return run({ hint }).catch((error: unknown) => {
    if (!toError(error).message.includes('hint provided')) throw error;
    return run();
  });
}
