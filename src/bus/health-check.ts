import { sleep, within } from '../base/async';
import { detach } from '../base/async-context';
import { backoffMs } from '../base/backoff';
import { performance } from '../base/timers';
import type { Channel } from '../channel/channel';
import { explain, hideCredentials } from '../database/driver-errors';
import { askPrimary } from '../database/primary-check';
import type { StatusTracker } from './status';
import type { PubSubHealth } from './types';

const DEFAULT_TIMEOUT_MS = 2000;
const FIRST_RECHECK_MS = 50;
const MAX_RECHECK_MS = 2000;

/**
 * Answers `health()`, and keeps `status` true in a process that has no reader to notice an outage. It sends nothing
 * until it is asked, a reply is overdue or the driver loses the primary. Then it checks until the database answers.
 */
export class HealthCheck {
  #isRechecking = false;

  constructor(
    private readonly channel: Channel,
    private readonly status: StatusTracker,
  ) {}

  async run(timeoutMs = DEFAULT_TIMEOUT_MS): Promise<PubSubHealth> {
    const started = performance.now();
    const failure = await detach(() => this.#check(timeoutMs));
    const latencyMs = Math.round(performance.now() - started);
    const status = this.status.current;
    if (!failure && status === 'ready') return { ok: true, status, latencyMs };
    if (failure) this.recheck();
    const error =
      failure?.message ?? `MongoDB answers, but this instance is ${status}, so its subscribers get nothing.`;
    return { ok: false, status, latencyMs, error: hideCredentials(error) };
  }

  /** Updates the status, and resolves with the failure if there is one. */
  async #check(timeoutMs: number): Promise<Error | undefined> {
    const { channel, status } = this;
    const { database } = channel;
    const command = new AbortController();
    const ask = async (): Promise<void> =>
      askPrimary((await channel.open()).server, channel.settings.name, command.signal);
    try {
      await within(ask(), timeoutMs, () => database.overdueError(timeoutMs), database.signal);
      status.recovered('primary');
      return undefined;
    } catch (error) {
      // This makes the driver close a silent connection, which would otherwise never return to the pool.
      command.abort(error);
      status.interrupted('primary', error);
      return explain(error);
    }
  }

  readonly recheck = (): void => {
    if (!this.#isRechecking) void detach(() => this.#checkUntilHealthy());
  };

  async #checkUntilHealthy(): Promise<void> {
    this.#isRechecking = true;
    for (let attempt = 1; ; attempt++) {
      // An application that has closed its client must be able to exit.
      await sleep(backoffMs(attempt, FIRST_RECHECK_MS, MAX_RECHECK_MS), this.channel.database.signal, {
        keepAlive: false,
      });
      if (this.status.current === 'closed' || !(await this.#check(DEFAULT_TIMEOUT_MS))) break;
    }
    this.#isRechecking = false;
  }
}
