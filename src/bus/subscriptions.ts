import { deferred } from '../base/async';
import { detach } from '../base/async-context';
import { MongodbEventsError, toError } from '../base/errors';
import { delay, performance } from '../base/timers';
import type { Channel } from '../channel/channel';
import { decodeInPlace, isResetMarker } from '../channel/format';
import { ReadThrottle } from '../channel/read-throttle';
import { LiveFollower } from '../channel/live-follower';
import { Reader } from '../channel/reader';
import { Replays } from '../channel/replay/replays';
import { RolledBackKeys } from '../channel/rolled-back-keys';
import type { Entry } from '../channel/transport';
import { isTransient } from '../database/driver-errors';
import type { Codec } from '../payload/codec';
import { Decoder, type Selection } from './decoder';
import { Dispatcher } from './dispatcher';
import type { DeliveryHooks } from './observer';
import { PositionTracker } from './position-tracker';
import { Replay } from './replay';
import type { StatusTracker } from './status';
import type { Subscriber } from './subscriber';
import type { Message, PubSubStats } from './types';

/** An instance's subscribers, and the one reader that serves them all. The first subscriber starts it. */
export class Subscriptions {
  readonly positions: PositionTracker;
  readonly #dispatcher: Dispatcher;
  readonly #all = new Set<Subscriber>();
  readonly #lifetime = new AbortController();
  readonly #reader: Reader;
  readonly #replays: Replays;
  readonly #throttle = new ReadThrottle();
  readonly #rolledBackKeys = new RolledBackKeys();
  /** Resolves when the first cursor is open, or has failed with its position already fixed. */
  readonly #opened = deferred();
  #running = false;
  #decoderOnceOpen: Decoder | undefined;

  constructor(
    private readonly channel: Channel,
    private readonly codec: Codec,
    private readonly status: StatusTracker,
    private readonly hooks: DeliveryHooks,
  ) {
    this.#dispatcher = new Dispatcher(hooks);
    const follower = new LiveFollower(channel);
    this.positions = new PositionTracker(channel, follower);
    this.#replays = new Replays(channel, follower);
    this.#reader = new Reader(
      channel,
      follower,
      {
        entry: (entry) => this.#onEntry(entry, follower.restores.isRestored(entry)),
        takesUndecoded: true,
        afterReply: () => this.#pauseReads(),
        gap: () => {
          follower.restores.gap();
          this.#onGap();
        },
        rolledBack: (ids) => this.#rolledBackKeys.rolledBack(ids),
        failed: (error, failures) => this.#onFailure(error, failures),
        listening: () => {
          this.#opened.resolve();
          status.recovered('reader');
        },
      },
      this.#lifetime.signal,
    );
  }

  counts(): Pick<PubSubStats, 'delivered' | 'dropped' | 'subscribers'> {
    const { delivered, dropped } = this.#dispatcher;
    return { delivered, dropped, subscribers: this.#all.size };
  }

  start(): void {
    if (this.#running) return;
    this.#running = true;
    void detach(() => this.#reader.run());
  }

  add(subscriber: Subscriber): Promise<void> | undefined {
    this.#all.add(subscriber);
    this.start();
    if (subscriber.interest.after !== undefined) return detach(() => this.#replay(subscriber));
    this.#dispatcher.add(subscriber);
    return undefined;
  }

  remove(subscriber: Subscriber): void {
    this.#all.delete(subscriber);
    this.#dispatcher.remove(subscriber);
    subscriber.replay?.stop();
  }

  async listening(): Promise<void> {
    if (!this.#running) return;
    if (!this.#reader.positioned) await this.channel.database.retry(() => this.#reader.position());
    await this.#opened.promise;
  }

  /** A write must wait until the reader has its position, or this instance's own subscribers could miss it. */
  beforeWrite(): Promise<void> | undefined {
    if (this.#reader.positioned || this.#all.size === 0) return undefined;
    return this.#reader.position().catch((error: unknown) => {
      if (isTransient(error)) throw error;
    });
  }

  close(): void {
    this.#lifetime.abort();
    this.#opened.resolve();
    this.#endAll();
    this.#replays.onLiveGap();
  }

  get #decoder(): Decoder {
    const { namespace, settings } = this.channel;
    return (this.#decoderOnceOpen ??= new Decoder(namespace, this.codec, settings.sentBy, this.hooks));
  }

  readonly #wants = (topic: string): boolean => this.#dispatcher.wants(topic);

  readonly #onCounted = (messages: number, own: number): void => this.#throttle.record(messages, own, performance.now);

  #pauseReads(): Promise<void> | undefined {
    const { database, current } = this.channel;
    const pauseMs = this.#throttle.pauseMs(performance.now(), database.time.isManual ? undefined : current);
    return pauseMs > 0 ? delay(pauseMs) : undefined;
  }

  #onEntry(entry: Entry, isRestored: boolean): Promise<void> | undefined {
    this.positions.beginDocument();
    if (isResetMarker(entry.document)) this.#onGap();
    this.#replays.record(entry);
    const repeats = this.#rolledBackKeys.repeatsIn(entry);
    const selection = { wants: this.#wants, repeats, onCounted: this.#onCounted };
    const paused = this.#dispatcher.dispatch(isRestored ? [] : this.#decode(entry, selection, () => this.#onGap()));
    return paused ? paused.then(this.positions.endDocument) : this.positions.endDocument();
  }

  #decode(entry: Entry, selection: Selection, onGap: () => void): Message[] {
    try {
      return this.#decoder.messagesOf(entry, selection);
    } catch (error) {
      this.status.error(error);
      onGap();
      return [];
    }
  }

  #onGap(): void {
    const error = messagesLost();
    this.#replays.onLiveGap();
    for (const subscriber of [...this.#all]) if (!subscriber.replay) subscriber.gap(error);
    this.status.gap(error);
  }

  #onFailure(error: unknown, failures: number): void {
    this.status.failed('reader', error, failures);
    if (this.#reader.positioned) this.#opened.resolve();
    // Retrying cannot fix a wrong kind of collection or a missing privilege.
    else if (!isTransient(error)) this.#endAll(toError(error));
  }

  #endAll(error?: Error): void {
    for (const subscriber of [...this.#all]) {
      this.remove(subscriber);
      subscriber.end(error);
    }
  }

  #replay(subscriber: Subscriber): Promise<void> {
    const wants = subscriber.matcher();
    const gap = (): void => {
      const error = messagesLost();
      subscriber.gap(error);
      this.status.gap(error);
    };
    const end = (error?: Error): void => {
      this.remove(subscriber);
      subscriber.end(error);
    };
    const replay: Replay = (subscriber.replay = new Replay({
      deliver: (entry, afterIndex, lastIndex) => {
        // Replays share one copy of the payloads.
        decodeInPlace(entry.document);
        const messages = this.#decode(entry, { wants, afterIndex, lastIndex }, gap);
        const origin = this.codec.isPlain ? entry.document : undefined;
        return this.#dispatcher.backfill(subscriber, messages, origin, replay.signal);
      },
      gap,
      end,
      join: () => {
        subscriber.replay = undefined;
        this.#dispatcher.add(subscriber);
        subscriber.joined();
      },
    }));
    const run = async (): Promise<void> => {
      await this.listening();
      if (!replay.signal.aborted) await replay.run(this.#replays, this.channel.namespace, subscriber.interest);
    };
    run().then(replay.started.resolve, (error: unknown) => {
      end(toError(error));
      replay.started.reject(error);
    });
    return replay.started.promise;
  }
}

function messagesLost(): MongodbEventsError {
  return new MongodbEventsError(
    'MESSAGES_LOST',
    'Messages may have been missed: the channel was overwritten or reset before they were read. Refetch the current ' +
      'state and subscribe again. If it happens often, enlarge the channel.',
  );
}
