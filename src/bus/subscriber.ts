import { captureContext, type RunInContext } from '../base/async-context';
import { toError } from '../base/errors';
import { globMatcher } from '../base/glob-index';
import { observeMessage, type Observer } from './observer';
import type { Message } from './types';

/** The topics that a subscriber wants, and where it starts. */
export interface Interest {
  topics: readonly string[];
  pattern: boolean;
  /** A cursor, a position or `'earliest'`. */
  after: string | undefined;
  /** If set, the subscriber gets only the messages from this cursor up to `after`, both included, and then ends. */
  rereadFrom?: string;
}

/** `'full'` asks the producer to let consumers run before it pushes again. */
export type PushResult = 'taken' | 'full' | 'dropped';

export interface RunningReplay {
  /** Whether the replay has found its starting point. */
  readonly hasStarted: boolean;
  /** Append it to the cursor of a message that is being replayed, to get that message's position. */
  readonly windowSuffix: string;
  stop(): void;
}

export abstract class Subscriber {
  /** The dispatcher's number of the last message that it received, or that came before it subscribed. */
  serial = 0;
  /** Set while it replays. */
  replay: RunningReplay | undefined;

  constructor(readonly interest: Interest) {}

  /** Returns a function that tells whether it wants a topic. Its cost does not grow with the number of topics. */
  matcher(): (topic: string) => boolean {
    const { topics, pattern } = this.interest;
    return pattern ? globMatcher(topics) : Set.prototype.has.bind(new Set(topics));
  }

  /** May throw, if it runs a user's function. */
  abstract deliver(message: Message, observer?: Observer): PushResult;

  /** Delivers a replayed message, which is never dropped. `origin` is the object that the message keeps in memory. */
  abstract backfill(message: Message, origin: object, observer?: Observer): unknown;

  /** Resolves when it is ready for more replayed messages. */
  abstract drained(): Promise<void> | undefined;

  /** Called when its replay has ended and it gets live messages. */
  joined(): void {}

  abstract gap(error: Error): void;

  abstract end(error?: Error): void;
}

interface CallbackOptions {
  /** @default that of the caller who makes the subscriber */
  inContext?: RunInContext;
  /** @default true */
  isObserved?: boolean;
}

export class CallbackSubscriber extends Subscriber {
  readonly #inContext: RunInContext;
  readonly #isObserved: boolean;

  constructor(
    interest: Interest,
    private readonly callback: (message: Message) => unknown,
    private readonly onError: (error: unknown) => void,
    { inContext = captureContext(), isObserved = true }: CallbackOptions = {},
  ) {
    super(interest);
    this.#inContext = inContext;
    this.#isObserved = isObserved;
  }

  deliver(message: Message, observer?: Observer): PushResult {
    const result = this.#inContext(() =>
      observer && this.#isObserved ? this.#callObserved(message, observer) : this.callback(message),
    ) as Promise<unknown> | undefined;
    if (typeof result?.then === 'function') result.then(undefined, this.onError);
    return 'taken';
  }

  backfill(message: Message, _origin: object, observer?: Observer): void {
    this.deliver(message, observer);
  }

  drained(): undefined {}

  gap(): void {}

  /** Reports a replay that fails after `subscribe` has resolved. */
  end(error?: Error): void {
    if (error && this.replay?.hasStarted) this.onError(error);
  }

  #callObserved(message: Message, observer: Observer): Promise<void> | undefined {
    const observation = observeMessage(observer, 'process', message);
    const fail = (error: unknown): never => {
      observation.end(toError(error));
      throw error;
    };
    try {
      return observation.run(() => {
        const result = this.callback(message) as Promise<unknown> | undefined;
        if (typeof result?.then !== 'function') return void observation.end();
        return Promise.resolve(result).then(() => observation.end(), fail);
      });
    } catch (error) {
      return fail(error);
    }
  }
}
