import type { Db, Document, RunCommandOptions } from 'mongodb';
import { isUnsupported } from '../database/driver-errors';

/** Makes a command fail if its collection was dropped. The collection would otherwise come back uncapped. */
export class DropGuard {
  constructor(
    private readonly db: Db,
    private uuid: unknown,
  ) {}

  /**
   * Some hosted services report a version that has `collectionUUID` and still refuse it. They get the command without.
   */
  async run(command: Document, options?: RunCommandOptions & { signal?: AbortSignal }): Promise<Document> {
    if (!this.uuid) return this.db.command(command, options);
    try {
      return await this.db.command({ ...command, collectionUUID: this.uuid }, options);
    } catch (error) {
      if (!isUnsupported(error, /collectionUUID/i)) throw error;
      const reply = await this.db.command(command, options);
      this.uuid = undefined;
      return reply;
    }
  }
}
