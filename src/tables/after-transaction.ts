import type { ClientSession } from 'mongodb';
import { clearInterval, setInterval } from '../base/timers';
import { transactionOf } from '../database/sessions';

const CHECK_MS = 50;
/** A session leaves its transaction as the commit begins, so what it wrote may show only later. */
const SECOND_CALL_CHECKS = 20;

const pending = new Map<ClientSession, { transaction: unknown; callbacks: Map<string, () => void>; end(): void }>();

/**
 * Calls back, once or twice, when what the session has written can be seen by others. The driver has no event for a
 * commit, and a session may stay open long after one. Of callbacks with the same name, only the last is kept.
 */
export function afterTransaction(session: ClientSession | undefined, name: string, callback: () => void): void {
  if (!session?.inTransaction()) return callback();
  const transaction = transactionOf(session);
  const earlier = pending.get(session);
  if (earlier && earlier.transaction === transaction) return void earlier.callbacks.set(name, callback);
  earlier?.end();
  const callbacks = new Map([[name, callback]]);
  let checksSinceEnd = 0;
  const call = (): void => callbacks.forEach((each) => each());
  const end = (): void => {
    clearInterval(timer);
    session.off('ended', end);
    pending.delete(session);
    call();
  };
  const timer = setInterval(() => {
    if (checksSinceEnd === 0 && session.inTransaction() && transactionOf(session) === transaction) return;
    if (++checksSinceEnd === SECOND_CALL_CHECKS || session.inTransaction()) end();
    else if (checksSinceEnd === 1) call();
  }, CHECK_MS).unref();
  pending.set(session, { transaction, callbacks, end });
  session.once('ended', end);
}

/** Whether a transaction of this process that has written jobs or schedules is still open. */
export function isAnyTransactionOpen(): boolean {
  return [...pending.keys()].some((session) => session.inTransaction());
}
