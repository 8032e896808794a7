import { hash } from 'node:crypto';
import { CachedPromise } from '../../base/async';
import { checkFunction, checkNumber, checkOptions, describe, MAX_TIMER_MS, optional } from '../../base/checks';
import { invalid } from '../../base/errors';
import { nextTurn } from '../../base/timers';
import { type Bus, busOf } from '../../bus/bus';
import type { AnyPayload } from '../../bus/types';
import { DEFAULT_RETENTION_MS } from '../../channel/channel';
import type { MongodbPubSub } from '../../pubsub/pubsub';
import { PositionTicker } from './position-ticker';
import { FROM_SNAPSHOT, type Gap, gapOf, type Result, UNKNOWN, UNKNOWN_POSITION, USER_SEPARATOR } from './protocol';
import type { Start } from './resolver-run';
import { ResumingStream, type StreamOptions } from './resuming-stream';
import { type CursorScope, SignedCursors } from './signed-cursors';
import { loadSigningKey } from './signing-key';

const USER_LENGTH = 16;
const UNKNOWN_USER = gapOf('MESSAGES_LOST', 'The subscription was made again, and the server cannot tell by whom');

type Identity = string | number | bigint | { toHexString(): string } | null | undefined;

export interface ResumeOptions<Context = AnyPayload> {
  /** The instance whose iterators the resolvers return. */
  pubsub: MongodbPubSub<AnyPayload>;
  /**
   * Returns the user's id. A cursor then works only for that user. Without it, a cursor is tied only to its operation
   * and variables.
   */
  identify?: (context: Context) => Identity | Promise<Identity>;
  /**
   * A cursor that was sent longer ago than this replays nothing, and the client is told of a gap.
   * @default 3_600_000
   */
  maxAgeMs?: number;
  /**
   * The shortest time between two positions to a subscription that has no results.
   * @default 5_000
   */
  positionIntervalMs?: number;
}

/** The part of graphql's `ExecutionArgs` that we use. */
export interface Operation extends Pick<CursorScope, 'document' | 'operationName'> {
  variableValues?: unknown;
  contextValue?: unknown;
}

type Host = Pick<StreamOptions, 'subscribe' | 'writer' | 'interrupt' | 'forClient'>;

/** The resuming logic that graphql-ws and Yoga share. It loads neither of them, nor graphql. */
export class Resumer {
  readonly bus: Bus;
  readonly #identify: ResumeOptions['identify'];
  readonly #maxAgeMs: number;
  readonly #ticker: PositionTicker;
  readonly #key = new CachedPromise(() => loadSigningKey(this.bus));

  constructor(caller: string, options: ResumeOptions) {
    this.bus = busOf(options?.pubsub);
    checkOptions(`the options of ${caller}`, options, ['pubsub', 'identify', 'maxAgeMs', 'positionIntervalMs']);
    this.#identify = optional(checkFunction, 'identify', options.identify);
    this.#maxAgeMs = optional(checkNumber, 'maxAgeMs', options.maxAgeMs, 1) ?? 3_600_000;
    const intervalMs = optional(checkNumber, 'positionIntervalMs', options.positionIntervalMs, 1, MAX_TIMER_MS) ?? 5000;
    const { channel } = this.bus;
    const { retentionMs = DEFAULT_RETENTION_MS } = channel.settings;
    const lifeMs = (): number => Math.min(this.#maxAgeMs, channel.transportName === 'capped' ? Infinity : retentionMs);
    this.#ticker = new PositionTicker(this.bus, intervalMs, () => lifeMs() / 4);
  }

  /** Resolves with the frames of a subscription, or with the result by which its resolver has refused it. */
  async subscribe(after: string | null, operation: Operation, host: Host): Promise<AsyncIterable<Result> | Result> {
    const { bus } = this;
    bus.checkOpen();
    const identity = textOf(await this.#identify?.(operation.contextValue));
    bus.startReader();
    const waitsForKey = this.#key.value === undefined;
    const [key] = await Promise.all([this.#key.get(), bus.listening()]);
    // Clients that reconnect to a new process all wait for the key, so let them continue one at a time. Otherwise all
    // their GraphQL objects are alive at once, V8 allocates such objects as long-lived, and every later result is
    // slower.
    if (waitsForKey) await nextTurn();
    bus.checkOpen();
    const { document, operationName, variableValues: variables } = operation;
    const cursors = new SignedCursors(key, { document, operationName, variables, identity });
    const user = this.#identify && hash('sha256', JSON.stringify([identity]), 'base64url').slice(0, USER_LENGTH);
    const [cursor, formerUser] = after?.split(USER_SEPARATOR) ?? [];
    const read = cursor === undefined ? undefined : cursors.read(cursor);
    const stream = new ResumingStream({
      ...host,
      bus,
      cursors,
      user,
      ticker: this.#ticker,
      resumedFromTime: read?.writtenAt,
    });
    // This is a retry of a failed subscription, and somebody else may have signed in since.
    const mayBeOtherUser = formerUser !== undefined && formerUser !== user;
    const isOtherUser = mayBeOtherUser && Boolean(formerUser && user);
    if (isOtherUser) stream.discardCursor();
    const start: [Start, Gap?] = isOtherUser
      ? ['own']
      : mayBeOtherUser
        ? ['now', UNKNOWN_USER]
        : this.#startOf(cursor, read);
    return (await stream.open(...start)) ?? stream;
  }

  #startOf(cursor: string | undefined, read: ReturnType<SignedCursors['read']>): [Start, Gap?] {
    if (cursor === undefined || cursor === FROM_SNAPSHOT) return ['own'];
    if (cursor === UNKNOWN) return ['now', UNKNOWN_POSITION];
    if (read && this.bus.database.clock.now() - read.writtenAt <= this.#maxAgeMs) return [read.point];
    const cause = read
      ? 'The cursor is too old'
      : 'The cursor was not made for this operation, these variables and this user';
    return ['now', gapOf('CURSOR_EXPIRED', cause)];
  }
}

/** Refuses other objects, because most have the same string form, which would make all users look alike. */
function textOf(identity: Identity): string | undefined {
  if (identity == null) return undefined;
  if (typeof identity === 'string' || typeof identity === 'number' || typeof identity === 'bigint')
    return `${identity}`;
  if (typeof identity.toHexString === 'function') return identity.toHexString();
  throw invalid(`identify returned ${describe(identity)}. Return the user's id as a string, a number or an ObjectId.`);
}
