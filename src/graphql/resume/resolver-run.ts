import { ignore } from '../../base/async';
import type { RunInContext } from '../../base/async-context';
import { closed } from '../../base/errors';
import { clearTimeout, nextTurn, setTimeout } from '../../base/timers';
import type { Bus } from '../../bus/bus';
import type { Interest } from '../../bus/subscriber';
import type { Interceptor, IteratorRequest } from '../../pubsub/interception';
import { checkBufferOptions } from '../../pubsub/options';
import type { PubSubIterator } from '../../pubsub/types';
import { SnapshotDigest } from './snapshot-digest';
import { type ResumePoint, Progress, type TakenMessage } from './progress';
import { FROM_SNAPSHOT, type Gap, gapOf, type Result, UNKNOWN } from './protocol';
import { ResolverScope } from './resolver-scope';
import { type IteratorWatcher, TrackedIterator } from './tracked-iterator';

/** How long a resolver has to create its iterators. A stream that has none by then is sent without cursors. */
const SCOPE_MS = 30_000;

const UNBLOCK_MS = 5000;
const STILL_BLOCKED =
  'A client has left, and the iterator that its generator made was ended, but the generator has not finished. If that ' +
  'iterator fed other subscribers too, they get no more: create it outside the generator.';

const SNAPSHOT_CHANGED = gapOf('MESSAGES_LOST', "The subscription's topics or its first results have changed");

type AnyIterator = Pick<TrackedIterator<unknown>, 'awaited' | 'waitsLive' | 'release' | 'return'>;

export type Subscribe = () => unknown;

/** `'own'` starts where the resolver's `after` says. `'now'` ignores that, and starts with live messages. */
export type Start = ResumePoint | 'own' | 'now';

export interface RunListener {
  /** A result that is new to the client. It has no point if the resolver has not used this library so far. */
  result(result: Result, point: ResumePoint | typeof UNKNOWN | typeof FROM_SNAPSHOT | undefined): void;
  /** `pointNow` may now return a point. */
  idle(): void;
  /** The run cannot continue exactly where the previous one ended. */
  positionLost(gap?: Gap): void;
  /** One of our iterators has failed. Unless the run is closed here, the resolver gets the error. */
  iteratorFailed(error: unknown): void;
  /** The results have ended, or have failed. */
  ended(failure?: { error: unknown }): void;
}

/** Runs a subscription's resolver once, and tracks which message of the channel each result comes from. */
export class ResolverRun implements Interceptor, IteratorWatcher {
  /** Whether its first messages may be stored ones. */
  replays = false;
  /**
   * `'starting'` lasts until the resolver asks for a message. Then the run is `'tracked'` while its position is known,
   * and `'untracked'` once that is lost. It is `'plain'` if the resolver has not asked within `SCOPE_MS`.
   */
  #state: 'starting' | 'tracked' | 'untracked' | 'plain' | 'closed' = 'starting';
  #scope: ResolverScope | undefined = new ResolverScope(this);
  readonly #scopeTimer = setTimeout(() => this.#onScopeOver(), SCOPE_MS).unref();
  readonly #from: ResumePoint | undefined;
  readonly #snapshot = new SnapshotDigest();
  /** Set at the first pull. */
  #progress!: Progress;
  #interest: Interest | undefined;
  /** The cursor of the first message that it has taken. */
  #first: string | undefined;
  #sentinel: TrackedIterator<void> | undefined;
  readonly #iterators: AnyIterator[] = [];
  /** The resolver's first iterator. If it creates a second, the position is lost. */
  #tracked: AnyIterator | undefined;
  #iteratorEnded = false;
  /** The cursor for results that come before the resolver asks for a message. */
  #snapshotCursor: typeof FROM_SNAPSHOT | undefined;
  #results: AsyncIterator<Result> | undefined;
  #pulling = false;
  #isEnding = false;
  /** The iterator or job watch that the resolver's stream waits on. `close` ends it if the stream does not end. */
  #source: { return?(): unknown } | undefined;

  constructor(
    private readonly bus: Bus,
    readonly start: Start,
    private readonly listener: RunListener,
    private readonly inContext: RunInContext,
  ) {
    this.#from = typeof start === 'string' ? undefined : start;
  }

  get closed(): boolean {
    return this.#state === 'closed';
  }

  /** Whether the resolver has pulled one of our iterators, or has subscribed with a callback. */
  get listens(): boolean {
    return this.#state === 'tracked' || this.#state === 'untracked';
  }

  /** Whether the resolver waits for a live message. A point is then known once the reader is between documents. */
  get waitsLive(): boolean {
    return this.#state === 'tracked' && this.#pulling && this.#tracked!.waitsLive;
  }

  /** The message that it has taken last. */
  get message(): TakenMessage | undefined {
    return this.#state === 'tracked' ? this.#progress.last : undefined;
  }

  /** Runs the resolver. If that returns an error result instead of a stream, this resolves with it. */
  async open(subscribe: Subscribe): Promise<Result | undefined> {
    const opened = (await this.#runUserCode(subscribe)) as Result | AsyncIterable<Result>;
    if (!(Symbol.asyncIterator in opened)) return opened;
    this.#results = opened[Symbol.asyncIterator]();
    if (this.closed) void this.#endResults();
    return undefined;
  }

  /** Asks for the next result, unless it has already. */
  pull(): void {
    const results = this.#results;
    if (this.#pulling || !results || this.closed) return;
    this.#pulling = true;
    try {
      const step = this.#runUserCode(() => results.next());
      Promise.resolve(step).then(this.#onStep, this.#onError);
    } catch (error) {
      this.#onError(error);
    }
  }

  /** The point between two results, if there is one now. */
  pointNow(): ResumePoint | typeof UNKNOWN | undefined {
    if (this.#state === 'untracked' || (this.#state === 'plain' && this.start === 'now')) return UNKNOWN;
    const { positions } = this.bus;
    const position = this.waitsLive ? positions.delivered : undefined;
    return position === undefined ? undefined : this.#progress.at(position, positions.documents);
  }

  /** Stops intercepting new iterators. One that the resolver creates later gets live messages only. */
  closeScope(): void {
    clearTimeout(this.#scopeTimer);
    this.#scope?.close();
    this.#scope = undefined;
  }

  /**
   * Ends the resolver's stream. Its iterators may serve other clients too, so we end them only if it is blocked on
   * them.
   */
  close(): Promise<void> {
    if (this.closed) return Promise.resolve();
    const source = this.#state === 'untracked' ? undefined : this.#source;
    // A generator that has not created its iterator yet will still do so, and then wait on it.
    const isStarting = this.#state === 'starting' && this.#pulling;
    this.#state = 'closed';
    if (!isStarting) this.closeScope();
    for (const iterator of this.#iterators) iterator.release();
    this.#sentinel?.release();
    void this.#sentinel?.return();
    const ended = this.#endResults().then(() => this.closeScope());
    if (source) void this.#unblock(source);
    return ended;
  }

  iterator<T>(request: IteratorRequest<T>): PubSubIterator<T> {
    const isTracked = this.#iterators.length === 0 && request.bus === this.bus;
    const interest = this.start === 'own' ? request.interest : { ...request.interest, after: undefined };
    const iterator = new TrackedIterator({ ...request, interest }, isTracked ? this.#from : undefined, this);
    this.#iterators.push(iterator);
    this.#tracked ??= iterator;
    this.#interest ??= interest;
    this.replays ||= this.#from !== undefined || interest.after !== undefined;
    if (!isTracked) this.#loseTrack();
    if (this.closed) void this.#unblock(iterator);
    return iterator;
  }

  callback(bus: Bus): void {
    this.#loseTrack();
    if (this.closed || this.#sentinel) return;
    // A callback is not notified of gaps or shutdown. An iterator with no topics is notified of exactly those.
    const interest = { topics: [], pattern: false, after: undefined };
    const watcher = { pulled: ignore, messageTaken: ignore, waiting: ignore, ended: this.ended.bind(this) };
    this.#sentinel = new TrackedIterator(
      { bus, interest, bufferOptions: checkBufferOptions(undefined), project: ignore },
      undefined,
      watcher,
    );
    this.#sentinel.next().catch(ignore);
  }

  watch(records: AsyncIterator<unknown>): void {
    this.#snapshotCursor = FROM_SNAPSHOT;
    this.#source ??= records;
    if (this.closed) void this.#unblock(records);
  }

  pulled(): void {
    if (this.#state === 'starting' || this.#state === 'plain') return this.#track();
    if (this.#state !== 'tracked') return;
    // The channel has overwritten messages that the wrapper held, and its results differ because of that.
    const rereadFrom = this.#from?.rereadFrom;
    if (rereadFrom && rereadFrom !== this.#first && this.#progress.isMissingResults)
      return this.listener.positionLost();
    // The wrapper reads ahead, so we cannot tell which message a result belongs to.
    if (this.#tracked!.awaited || (!this.#pulling && this.#progress.last)) this.#loseTrack();
  }

  messageTaken(message: TakenMessage): void {
    if (this.#state !== 'tracked') return;
    this.#first ??= message.cursor;
    this.#progress.messageTaken(message);
  }

  waiting(): void {
    this.listener.idle();
  }

  ended(bus: Bus, error?: unknown): void {
    this.#iteratorEnded = true;
    const cause = error ?? (bus.closed ? closed('MongodbPubSub') : undefined);
    if (cause !== undefined) this.listener.iteratorFailed(cause);
  }

  readonly #onStep = (step: IteratorResult<Result>): void => {
    this.#pulling = false;
    if (this.closed) return;
    if (step.done) return this.#from && !this.listens ? this.listener.positionLost() : this.listener.ended();
    // A pull is still pending, so this result did not come from the last message, or the wrapper reads ahead.
    if (this.#state === 'tracked' && this.#tracked!.awaited) this.#loseTrack();

    if (this.#state === 'untracked') this.listener.result(step.value, UNKNOWN);
    else if (this.#state === 'tracked') this.#onResult(step.value);
    else if (this.#state === 'starting' || this.#state === 'plain') this.#onSnapshotResult(step.value);
  };

  readonly #onError = (error: unknown): void => {
    this.#pulling = false;
    if (!this.closed) this.listener.ended({ error });
  };

  #onResult(result: Result): void {
    const progress = this.#progress;
    if (progress.last && !progress.countResult()) return this.pull();
    const hasPosition = progress.last && !this.#iteratorEnded;
    this.listener.result(result, hasPosition ? progress.afterResult(this.bus.positions.documents) : UNKNOWN);
  }

  /** Handles a result that comes before any message. A resuming client has it already, unless the snapshot changed. */
  #onSnapshotResult(result: Result): void {
    if (this.#state === 'starting' || this.#tracked) this.#snapshot.addResult(result);
    if (!this.#from) this.listener.result(result, this.start === 'now' ? UNKNOWN : this.#snapshotCursor);
    else if (this.#snapshot.results > SnapshotDigest.resultsOf(this.#from.snapshot))
      this.listener.positionLost(SNAPSHOT_CHANGED);
    else this.pull();
  }

  #track(): void {
    this.#state = 'tracked';
    // If the iterator is pulled while the results are not, it has its own consumer, which may serve other clients.
    this.#source = this.#pulling ? this.#tracked : undefined;
    this.#snapshot.addTopics(this.#interest!.topics, this.#interest!.pattern);
    this.#progress = new Progress(this.#snapshot.text);
    if (this.#from && this.#from.snapshot !== this.#snapshot.text) this.listener.positionLost(SNAPSHOT_CHANGED);
  }

  #loseTrack(): void {
    if (this.closed || this.#state === 'untracked') return;
    this.#state = 'untracked';
    if (this.#from) this.listener.positionLost();
    else this.listener.idle();
  }

  #onScopeOver(): void {
    this.closeScope();
    if (this.#state !== 'starting') return;
    this.#state = 'plain';
    if (this.#from && this.#iterators.length === 0) this.listener.positionLost();
    else this.listener.idle();
  }

  #runUserCode<T>(code: () => T): T {
    return this.inContext(() => (this.#scope ? this.#scope.run(code) : code()));
  }

  /** A generator's `return()` waits for its pending `next()`, on a quiet topic for ever. Ending its source wakes it. */
  async #unblock(source: { return?(): unknown }): Promise<void> {
    await nextTurn();
    if (!this.#isEnding) return;
    source.return?.();
    setTimeout(() => this.#isEnding && this.bus.warn(STILL_BLOCKED), UNBLOCK_MS).unref();
  }

  async #endResults(): Promise<void> {
    this.#isEnding = true;
    try {
      await this.inContext(() => this.#results?.return?.());
    } catch (error) {
      this.bus.reportError(error);
    }
    this.#isEnding = false;
  }
}
