import type { ClientSession } from 'mongodb';
import { clearInterval, setInterval } from '../base/timers';

const LOOK_MS = 50;
/** A session leaves its transaction as the commit begins, so what it wrote may show only later. */
const SECOND_CALL_LOOKS = 20;

const pending = new WeakMap<ClientSession, Map<string, () => void>>();

/**
 * Calls back, once or twice, when what the session has written can be seen by others. The driver has no event for a
 * commit, and a session may stay open long after one. Of callbacks with the same name, only the last is kept.
 */
export function afterTransaction(session: ClientSession | undefined, name: string, callback: () => void): void {
  if (!session?.inTransaction()) return callback();
  if (pending.get(session)?.set(name, callback)) return;
  const callbacks = new Map([[name, callback]]);
  pending.set(session, callbacks);
  let looksSinceEnd = 0;
  const call = (): void => {
    if (pending.get(session) === callbacks) pending.delete(session);
    callbacks.forEach((each) => each());
  };
  const end = (): void => {
    clearInterval(timer);
    session.off('ended', end);
    call();
  };
  const timer = setInterval(() => {
    if (looksSinceEnd === 0 && session.inTransaction()) return;
    if (++looksSinceEnd === SECOND_CALL_LOOKS) end();
    else if (looksSinceEnd === 1) call();
  }, LOOK_MS).unref();
  session.once('ended', end);
}
