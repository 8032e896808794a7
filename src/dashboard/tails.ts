import { ignore, within } from '../base/async';
import { checkText } from '../base/checks';
import { clearInterval, setInterval } from '../base/timers';
import { asMonitor } from '../bus/observer';
import type { Message, PubSubStatus } from '../bus/types';
import type { Exchange, Stream } from './exchange';
import { HEADERS, Refusal } from './http';
import type { TailEvent } from './replies';
import { show } from './show';
import type { DashboardOptions } from './types';

const MAX_TAILS = 32;
const MAX_PER_SECOND = 50;
const MAX_PAYLOAD_LENGTH = 2000;
/** What may wait for a browser that does not read. */
const MAX_UNSENT_BYTES = 256 * 1024;
const AUTHORIZE_EVERY_S = 10;

/** The open tails. Each is a response with a line of JSON for each event. */
export class Tails {
  readonly #open = new Set<Tail>();

  constructor(private readonly pubsub: DashboardOptions['pubsub']) {}

  /** Resolves when the tail has ended. */
  async open(glob: string, exchange: Exchange, isAllowed: () => Promise<boolean>): Promise<void> {
    checkText('The glob', glob);
    if (this.#open.size >= MAX_TAILS) throw new Refusal(503, `${MAX_TAILS} tails are open already. Close one.`);
    const { pubsub } = this;
    const stream = exchange.stream();
    const tail = new Tail(stream, isAllowed);
    if (this.#open.add(tail).size === 1) pubsub.on('gap', this.#onGap).on('status', this.#onStatus);
    const subscription = pubsub.subscribe(
      glob,
      asMonitor((_: unknown, message: Message) => tail.add(message)),
      { pattern: true },
    );
    try {
      await within(subscription, 5000, () => new Refusal(503, 'The database has not answered yet.'));
      tail.start();
      if (pubsub.status === 'reconnecting') tail.write({ type: 'away' });
      await stream.closed;
    } finally {
      tail.stop();
      this.#open.delete(tail);
      if (this.#open.size === 0) pubsub.off('gap', this.#onGap).off('status', this.#onStatus);
      subscription.then((id) => pubsub.unsubscribe(id)).catch(ignore);
    }
  }

  readonly #onGap = (): void => {
    for (const tail of this.#open) tail.write({ type: 'gap' });
  };

  readonly #onStatus = (status: PubSubStatus): void => {
    for (const tail of this.#open) {
      if (status === 'closed') tail.end();
      else tail.write({ type: status === 'ready' ? 'back' : 'away' });
    }
  };
}

class Tail {
  #timer: NodeJS.Timeout | undefined;
  #hasEnded = false;
  #seconds = 0;
  #sent = 0;
  #skipped = 0;

  constructor(
    private readonly stream: Stream,
    private readonly isAllowed: () => Promise<boolean>,
  ) {}

  start(): void {
    this.stream.start({
      ...HEADERS,
      'Content-Type': 'application/x-ndjson; charset=utf-8',
      // These keep compression middleware and nginx from holding lines back.
      'Cache-Control': 'no-store, no-transform',
      'X-Accel-Buffering': 'no',
    });
    this.#timer = setInterval(() => (this.stream.isHostClosing ? this.end() : this.#tick()), 1000).unref();
    if (this.#hasEnded) this.end();
    else this.write({ type: 'listening' });
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  end(): void {
    this.#hasEnded = true;
    if (!this.#timer) return;
    this.stop();
    if (this.#isFull) this.stream.destroy();
    else this.stream.end();
  }

  add({ topic, payload, publishedAt, sentBy, schedule }: Message): void {
    if (!this.#timer) return;
    if (this.#sent >= MAX_PER_SECOND || this.#isFull) return void this.#skipped++;
    this.#sent++;
    const about = { topic, at: publishedAt.getTime(), sentBy, schedule: schedule?.key };
    this.write({ type: 'message', ...about, payload: show(payload, MAX_PAYLOAD_LENGTH) });
  }

  write(event: TailEvent): void {
    if (this.#timer) this.stream.write(`${JSON.stringify(event)}\n`);
  }

  get #isFull(): boolean {
    return this.stream.unsentBytes > MAX_UNSENT_BYTES;
  }

  #tick(): void {
    if (++this.#seconds % AUTHORIZE_EVERY_S === 0) {
      this.isAllowed().then(
        (isAllowed) => isAllowed || this.end(),
        () => this.end(),
      );
    }
    if (this.#isFull) return;
    this.write(this.#skipped > 0 ? { type: 'skipped', count: this.#skipped } : { type: 'alive' });
    this.#sent = this.#skipped = 0;
  }
}
