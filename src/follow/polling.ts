import { sleep } from '../base/async';
import type { Attempt, Feed, Sink } from '../channel/transport';
import type { Mark } from './cursor';
import { PAGE_SIZE, type Ranking } from './ranking';

/** Asks again and again for what ranks above the last document passed. */
export class PollingFollower implements Feed {
  #mark: Mark | undefined;

  constructor(
    private readonly from: 'now' | 'earliest' | Mark,
    private readonly ranking: Ranking,
    private readonly intervalMs: number,
  ) {}

  async start(attempt: Attempt): Promise<void> {
    if (this.from !== 'earliest') this.#mark = this.from === 'now' ? await this.ranking.last(attempt) : this.from;
  }

  async read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    for (;;) {
      const page = await this.ranking.page(attempt, this.#mark);
      listening();
      for (const entry of page) {
        this.#mark = entry.mark;
        await sink.entry(entry);
      }
      if (page.length < PAGE_SIZE) await sleep(this.intervalMs, attempt.signal);
      attempt.signal.throwIfAborted();
    }
  }
}
