import { captureContext } from '../../base/async-context';
import { closed, isOurError, type MongodbEventsError } from '../../base/errors';
import type { Bus } from '../../bus/bus';
import type { DirectWriter } from './direct-writer';
import type { PositionTicker, TickedStream } from './position-ticker';
import type { ResumePoint } from './progress';
import {
  FROM_SNAPSHOT,
  type Gap,
  gapOf,
  isInterruption,
  type Result,
  type Resume,
  UNKNOWN,
  UNKNOWN_POSITION,
} from './protocol';
import { ResolverRun, type RunListener, type Start, type Subscribe } from './resolver-run';
import type { SignedCursors } from './signed-cursors';

export interface StreamOptions {
  bus: Bus;
  ticker: PositionTicker;
  cursors: SignedCursors;
  subscribe: Subscribe;
  /** A hash of the user's id, if the server identifies users. */
  user: string | undefined;
  /** When the client's cursor was written. */
  resumedFromTime: number | undefined;
  /** Writes results straight to the socket, where possible. */
  writer?: Pick<DirectWriter, 'write'> | undefined;
  /** Called when the client should subscribe again. Returns the stream's last frame, or throws its error. */
  interrupt(error: MongodbEventsError): Result;
  /** What the client may see of an error that ends the stream. */
  forClient(error: unknown): unknown;
}

type Step = IteratorResult<Result, undefined>;

const DONE: Step = Object.freeze({ done: true, value: undefined });

/**
 * Yields a subscription's results with their cursors, and position frames between them. After a gap it runs the
 * resolver again.
 */
export class ResumingStream implements AsyncIterableIterator<Result>, RunListener, TickedStream {
  sentAt = 0;
  sentAtDocument = 0;
  #run!: ResolverRun;
  /** The subscriber's async context. Sockets, timers and the reader all call this stream from their own. */
  readonly #inContext = captureContext();
  #hasSentUser = false;
  /**
   * The position frame that is due: `'start'` is the first of a run, and `'catch-up'` is the one that ends a replay.
   */
  #pendingFrame: 'start' | 'catch-up' | 'position' | undefined;
  #gap: Gap | undefined;
  #awaitsDocument = false;
  readonly #frames: Result[] = [];
  /** Set when the stream has ended. It returns or throws what comes after the buffered frames. */
  #end: (() => Step) | undefined;
  #resolve: ((step: Step | Promise<Step>) => void) | undefined;

  constructor(private readonly options: StreamOptions) {}

  /** Runs the resolver. If that refuses the subscription, this resolves with its error result. */
  async open(start: Start, gap?: Gap): Promise<Result | undefined> {
    const { bus, subscribe } = this.options;
    const run = (this.#run = new ResolverRun(bus, start, this, this.#inContext));
    this.#gap = gap;
    this.#pendingFrame = 'start';
    const refusal = await run.open(subscribe).catch((error: unknown) => {
      void run.close();
      throw error;
    });
    if (refusal && !run.closed) {
      void run.close();
      if (!bus.closed && !refusal.errors?.some(isClosed)) return refusal;
      this.#interrupt(closed('MongodbPubSub'));
    }
    if (this.#resolve) run.pull();
    return undefined;
  }

  /** Tells the client, before any result, that the cursor which it has sent does not apply. */
  discardCursor(): void {
    this.#send(withCursor({}, FROM_SNAPSHOT));
  }

  next(): Promise<Step> {
    if (this.#frames.length > 0) return Promise.resolve({ done: false, value: this.#frames.shift()! });
    if (this.#end) return this.#last();
    const step = new Promise<Step>((resolve) => (this.#resolve = resolve));
    this.#run.pull();
    this.idle();
    return step;
  }

  async return(): Promise<Step> {
    this.#frames.length = 0;
    await this.#finish(() => DONE);
    return DONE;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  tick(): void {
    this.#pendingFrame ??= 'position';
    this.idle();
  }

  result(result: Result, point: ResumePoint | typeof UNKNOWN | typeof FROM_SNAPSHOT | undefined): void {
    if (point === undefined) return this.#send(result);
    if (point === FROM_SNAPSHOT) return this.#send(withCursor(result, FROM_SNAPSHOT));
    if (this.#pendingFrame === 'position') this.#pendingFrame = undefined;
    if (this.#pendingFrame === 'start' && this.#run.listens) {
      const before = point === UNKNOWN ? point : { ...point, results: point.results! - 1 };
      this.#sendPosition(before, point !== UNKNOWN && this.#run.replays);
    }
    this.sentAtDocument = this.#run.message?.documents ?? 0;
    const cursor = this.#cursorOf(point);
    // If the consumer is waiting, it has sent all earlier frames, so a direct write keeps the order.
    if (this.#resolve && this.options.writer?.write(result, cursor, this.#pullAgain)) return;
    this.#send(withCursor(result, cursor));
  }

  idle(): void {
    if (!this.#pendingFrame || !this.#resolve) return;
    const point = this.#run.pointNow();
    if (point !== undefined) return this.#sendPosition(point);
    if (this.#awaitsDocument || !this.#run.waitsLive) return;
    this.#awaitsDocument = true;
    this.options.bus.positions.afterNextDocument(() => {
      this.#awaitsDocument = false;
      this.idle();
    });
  }

  positionLost(gap = UNKNOWN_POSITION): void {
    void this.#run.close();
    this.#restart(gap).catch((error: unknown) => this.ended({ error }));
  }

  iteratorFailed(error: unknown): void {
    if (isInterruption(error)) return this.#interrupt(error);
    if (!isOurError(error)) return;
    if (error.code === 'MESSAGES_LOST')
      return this.positionLost(gapOf(error.code, 'The channel was overwritten or reset'));
    // If the run did not start from the client's cursor, the resolver's own `after` is at fault.
    if (typeof this.#run.start !== 'string')
      this.positionLost(gapOf('CURSOR_EXPIRED', "The cursor's place is no longer stored"));
  }

  ended(failure?: { error: unknown }): void {
    if (failure && (this.options.bus.closed || isClosed(failure.error)))
      return this.#interrupt(closed('MongodbPubSub'));
    if (this.#gap && !failure) this.#sendPosition(UNKNOWN);
    void this.#finish(() => {
      if (failure) throw this.options.forClient(failure.error);
      return DONE;
    });
  }

  readonly #pullAgain = (): void => {
    if (this.#resolve) this.#run.pull();
  };

  async #restart(gap: Gap): Promise<void> {
    // The last run of the resolver may still be on the stack.
    await Promise.resolve();
    const refusal = this.#end ? undefined : await this.open('now', gap);
    if (!refusal) return;
    this.#send(refusal);
    void this.#finish(() => DONE);
  }

  #interrupt(error: MongodbEventsError): void {
    void this.#finish(() => ({ done: false, value: this.options.interrupt(error) }));
  }

  #sendPosition(point: ResumePoint | typeof UNKNOWN, behind = false): void {
    const { bus, ticker, user } = this.options;
    this.sentAtDocument = bus.positions.documents;
    const gap = this.#gap;
    const resume: Resume = { cursor: this.#cursorOf(point), ...(behind && { behind }), ...(gap && { gap }) };
    if (user && !this.#hasSentUser) resume.user = user;
    this.#hasSentUser = true;
    this.#gap = undefined;
    this.#pendingFrame = behind ? 'catch-up' : undefined;
    if (!behind) this.#run.closeScope();
    if (point === UNKNOWN) ticker.delete(this);
    else ticker.add(this);
    this.#send({ extensions: { resume } });
  }

  #cursorOf(point: ResumePoint | typeof UNKNOWN): string {
    const { bus, cursors } = this.options;
    this.sentAt = bus.database.clock.now();
    // Replayed results keep the age of the cursor that they resumed from. Otherwise a client could evade `maxAgeMs`.
    const isOld =
      point !== UNKNOWN &&
      point.results !== undefined &&
      typeof this.#run.start !== 'string' &&
      this.#run.message!.replayed;
    return point === UNKNOWN ? point : cursors.write(point, isOld ? this.options.resumedFromTime! : this.sentAt);
  }

  #send(frame: Result): void {
    const resolve = this.#resolve;
    this.#resolve = undefined;
    if (resolve) resolve({ done: false, value: frame });
    else this.#frames.push(frame);
  }

  #finish(end: () => Step): Promise<void> {
    this.#end ??= end;
    this.options.ticker.delete(this);
    this.#resolve?.(this.#last());
    this.#resolve = undefined;
    return this.#run.close();
  }

  async #last(): Promise<Step> {
    const end = this.#end!;
    this.#end = () => DONE;
    return end();
  }
}

function withCursor(result: Result, cursor: string): Result {
  const resume: Resume = { cursor };
  return { ...result, extensions: result.extensions ? { ...result.extensions, resume } : { resume } };
}

/** The queues close before their pubsub does. graphql wraps what a resolver throws. */
function isClosed(error: unknown): boolean {
  const cause = (error as { originalError?: unknown } | undefined)?.originalError ?? error;
  return isOurError(cause) && cause.code === 'CLOSED';
}
