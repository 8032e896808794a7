import type { Database } from '../database/database';

/** The database's time, by which work falls due. Until the database has answered, this process's stands in. */
export class ServerTime {
  #offsetMs = 0;

  constructor(private readonly database: Database) {}

  now(): number {
    return this.database.time.date() + this.#offsetMs;
  }

  async sync(): Promise<void> {
    const { clock, time } = this.database;
    await this.database.retry(() => clock.sync());
    // In whole seconds, so that the error of each sample does not move the time back and forth.
    this.#offsetMs = Math.round((clock.now() - time.date()) / 1000) * 1000;
  }
}
