import type { ClientSession } from 'mongodb';
import { unsupported } from '../base/errors';
import type { OutgoingMessage } from '../channel/format';
import { checkFits, isItemFault, type Writer } from '../channel/writer';
import type { Database } from '../database/database';
import { isAborted } from '../database/driver-errors';
import type { MemorySessionHandle } from '../database/sessions';

/** Holds a transaction's messages until a relay publishes them. A capped collection takes no write in a transaction. */
export interface MessageOutbox {
  write(session: ClientSession, message: OutgoingMessage): Promise<void>;
  /** Helps to empty the outbox, if any process has created it. */
  joinIfUsed(): Promise<void>;
}

/** Writes a message so that it appears in the channel when the session's transaction commits. */
export function writeInSession(
  database: Database,
  writer: Writer,
  outbox: MessageOutbox,
  session: ClientSession,
  message: OutgoingMessage,
): Promise<void> {
  const isInTransaction = session.inTransaction();
  const write = async (): Promise<void> => {
    const open = await writer.open();
    checkFits(open, message.payload);
    if (open.transport !== 'capped') return writer.writeIn(session, open, message);
    if (!isInTransaction) return writer.write(message);
    if (!database.hasServer) {
      const memory = database.sessions.optionsFor(session).session as unknown as MemorySessionHandle;
      return memory.afterCommit(() => writer.write(message));
    }
    if (open.server.kind !== 'standalone') return outbox.write(session, message);
    throw unsupported(
      'A standalone server has no transactions. Run MongoDB as a replica set, which may have one member.',
    );
  };
  const written: Promise<void> = database.sessions.run(session, write).catch((error: unknown) => {
    // Resolvers often publish without awaiting, so a failure goes to 'error' and is no unhandled rejection. An aborted
    // transaction is not reported, because its message should not be delivered anyway.
    if (isInTransaction && !isItemFault(error)) writer.markHandled(written, error, { isReported: !isAborted(error) });
    throw error;
  });
  return written;
}
