import { deferred, ignore } from '../../base/async';
import type { Channel } from '../channel';
import { query } from '../reader';
import type { Recent, RecentRequest } from '../transport';

/** Runs the read that extends the history. Replays wait for it, unless the change stream lags. */
export class SharedRead {
  #lagging = false;
  readonly #waiting = new Set<() => void>();

  constructor(private readonly channel: Channel) {}

  async read(request: Omit<RecentRequest, 'onLag'>): Promise<Recent> {
    let isOver = false;
    try {
      // `query` retries work that takes too long. A lagging read must not be retried, so it continues outside of it.
      const { recent } = await query(this.channel, async (attempt) => {
        const lagged = deferred();
        const onLag = (): void => {
          if (isOver) throw new Error('Another try at this read has taken its place.');
          this.#beginLag();
          lagged.resolve();
        };
        const reading = this.channel.transport.recent(attempt, { ...request, onLag });
        await Promise.race([reading.then(ignore), lagged.promise]);
        return { recent: reading };
      });
      return await recent;
    } finally {
      isOver = true;
      this.#lagging = false;
    }
  }

  /** Resolves with the result of `shared`. If the read starts to lag first, it resolves with that of `alone`. */
  unlessLagging<T>(shared: Promise<T>, alone: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const giveUp = (): void => resolve(alone());
      void shared.then(resolve, reject).then(() => this.#waiting.delete(giveUp));
      if (this.#lagging) giveUp();
      else this.#waiting.add(giveUp);
    });
  }

  #beginLag(): void {
    this.#lagging = true;
    for (const giveUp of this.#waiting) giveUp();
    this.#waiting.clear();
  }
}
