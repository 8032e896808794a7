import { Batcher } from '../base/batcher';
import { ReorderWindow } from '../channel/capped/reorder-window';
import type { Channel } from '../channel/channel';
import { cursorPrefix, END_OF_DOCUMENT } from '../channel/cursor';
import { query } from '../channel/reader';
import type { Follower } from '../channel/transport';
import { countMessages } from './decoder';

/** A position is a cursor. Where an election could reorder documents, this separator and a `ReorderWindow` follow. */
export const WINDOW_SEPARATOR = '+';

export type Positions = Omit<PositionTracker, 'beginDocument' | 'endDocument'>;

/** Tracks how far the live reader has come, and finds the end of the channel. */
export class PositionTracker {
  /** The number of documents that the live reader has read. */
  documents = 0;
  #delivering = false;
  #waiting: (() => void)[] = [];
  #window: string | undefined;
  /** Callers share a read only if it begins after their calls. */
  readonly #ends = new Batcher<void, string>(async (callers) =>
    new Array<string>(callers.length).fill(await this.#readEnd()),
  );

  constructor(
    private readonly channel: Channel,
    private readonly live: Follower,
  ) {}

  /** Resolves with a cursor after everything that the database has now. */
  end(): Promise<string> {
    return this.#ends.add();
  }

  /** Append it to a cursor in the live reader's latest document, to get that message's position. */
  get windowSuffix(): string {
    const ids = this.channel.current?.server.kind === 'standalone' ? undefined : this.live.recentIds;
    return (this.#window ??= ids ? `${WINDOW_SEPARATOR}${ReorderWindow.fromRecent(ids).toString()}` : '');
  }

  /**
   * The position after everything that live subscribers have received. It is `undefined` in the middle of a document.
   */
  get delivered(): string | undefined {
    const { position } = this.live;
    if (this.#delivering || !position) return undefined;
    return cursorPrefix(this.channel.namespace, position) + END_OF_DOCUMENT + this.windowSuffix;
  }

  afterNextDocument(callback: () => void): void {
    this.#waiting.push(callback);
  }

  beginDocument(): void {
    this.documents++;
    this.#delivering = true;
    this.#window = undefined;
  }

  readonly endDocument = (): undefined => {
    this.#delivering = false;
    if (this.#waiting.length > 0) for (const callback of this.#waiting.splice(0)) callback();
  };

  async #readEnd(): Promise<string> {
    const entry = await query(this.channel, (attempt) => this.channel.transport.end(attempt));
    const count = countMessages(entry);
    // Prefer the cursor of a real message, because every release can read that.
    return cursorPrefix(this.channel.namespace, entry) + (count > 0 ? count - 1 : END_OF_DOCUMENT);
  }
}
