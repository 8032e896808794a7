import type { Collection, Document } from 'mongodb';
import { sleep } from '../base/async';
import { toError } from '../base/errors';
import { Code, codeOf, isAnswer, isServerMissing, transient } from '../database/driver-errors';
import type { CommandOptions, Table } from '../tables/table';

/** Twice this is less than the wait for a reply, so a try that got none is over before the next begins. */
const FIRST_WINDOW_MS = 2000;
const LATE = 'graphql-mongodb-events: too late';

/**
 * `one` is an expression that is 1, or fails the write if the server gets to it late. The `maxTimeMS` of the options
 * bounds the time from there on.
 */
type Write<Doc extends Document, T> = (
  collection: Collection<Doc>,
  options: CommandOptions,
  one: Document,
) => Promise<T>;

/**
 * Repeats a write through transient failures, and resolves only when no earlier try can take effect any more. A try
 * that was only delayed would otherwise land after the caller's next change, and undo it.
 */
export async function withWriteDeadline<Doc extends Document, T>(table: Table<Doc>, write: Write<Doc, T>): Promise<T> {
  // A command in the caller's session is tried only once.
  if (table.session) return table.run((collection, options) => write(collection, options, { $toInt: '1' }));
  const { clock, signal } = table.database;
  /** When each try that the server has not answered is over. */
  const unanswered = new Set<{ overAt: number }>();
  let windowMs = FIRST_WINDOW_MS;
  const tryOnce = async (collection: Collection<Doc>, options: CommandOptions): Promise<T> => {
    await clock.sync();
    const latest = clock.after(windowMs);
    const attempt = { overAt: latest + windowMs };
    const one = { $toInt: { $cond: [{ $lte: ['$$NOW', new Date(latest)] }, '1', LATE] } };
    unanswered.add(attempt);
    try {
      const written = await write(collection, { ...options, maxTimeMS: windowMs }, one);
      unanswered.delete(attempt);
      return written;
    } catch (error) {
      if (isAnswer(error) || isServerMissing(error)) unanswered.delete(attempt);
      if (codeOf(error) !== Code.MaxTimeMSExpired && !toError(error).message.includes(LATE)) throw error;
      // The link may be slow for a write of this size.
      windowMs *= 2;
      clock.forget();
      throw transient(`a write took more than ${windowMs / 2} ms`);
    }
  };
  const result = await table.run(tryOnce, { isWrite: true });
  for (const { overAt } of unanswered) {
    while (clock.now() <= overAt && !signal.aborted) await sleep(overAt + 1 - clock.now(), signal);
  }
  return result;
}
