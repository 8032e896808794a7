import { sleep } from '../base/async';
import type { Attempt, BasicFollower, Sink } from '../channel/transport';
import type { SortKey } from './cursor';
import { PAGE_SIZE, type FieldOrder } from './field-order';

/** Polls for documents whose `trackField` is above that of the last one read. */
export class PollingFollower implements BasicFollower {
  #sortKey: SortKey | undefined;

  constructor(
    private readonly from: 'now' | 'earliest' | SortKey,
    private readonly fieldOrder: FieldOrder,
    private readonly intervalMs: number,
  ) {}

  async start(attempt: Attempt): Promise<void> {
    if (this.from !== 'earliest') this.#sortKey = this.from === 'now' ? await this.fieldOrder.last(attempt) : this.from;
  }

  async read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    for (;;) {
      const page = await this.fieldOrder.page(attempt, this.#sortKey);
      listening();
      for (const entry of page) {
        this.#sortKey = entry.sortKey;
        await sink.entry(entry);
      }
      if (page.length < PAGE_SIZE) await sleep(this.intervalMs, attempt.signal);
      attempt.signal.throwIfAborted();
    }
  }
}
