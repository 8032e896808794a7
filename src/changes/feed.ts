import { hash } from 'node:crypto';
import type { ChangeStreamOptions, Document } from 'mongodb';
import { captureContext } from '../base/async-context';
import { checkName, describe } from '../base/checks';
import { isOurError, MongodbEventsError, toError } from '../base/errors';
import type { Source } from '../channel/reader';
import { isItemFault } from '../channel/writer';
import { tooLarge, type Payload } from '../payload/encode';
import type { Producer } from '../queues/producer';
import { publishInOrder } from '../relay/publish-in-order';
import type { IsHeld, RelaySpec } from '../relay/types';
import { type ChangeEvent, ChangeReader } from './change-reader';
import type { FeedSettings } from './options';
import type { Change } from './types';

const MAX_GROUP_LENGTH = 200;

/** One message or job. `id` is that of the changed document. */
interface Item {
  id: unknown;
  topic: string;
  key: string;
  payload: Payload;
}

/** What a relay does for `publishChanges`: it passes each change through the caller's functions, and publishes the result. */
export class Feed implements RelaySpec<ChangeEvent, Item> {
  readonly id: string;
  readonly leaseMs: number;
  readonly #reader: ChangeReader;
  readonly #inContext = captureContext();

  constructor(
    private readonly settings: FeedSettings,
    readonly source: Source,
  ) {
    this.id = `feed ${settings.name}`;
    this.leaseMs = settings.leaseMs;
    this.#reader = new ChangeReader(settings.operations, settings.projection);
  }

  streamOptions(): ChangeStreamOptions & { pipeline: Document[] } {
    return this.#reader.streamOptions(this.source.database.reached!.wireVersion);
  }

  itemsOf(event: ChangeEvent): Item[] | Promise<Item[]> | 'reopen' {
    if (!this.#reader.wants(event)) return [];
    if (this.#reader.switchesAt(event)) return 'reopen';
    const skip = (error: unknown): Item[] => (this.#reportSkipped(event.id, error), []);
    try {
      if (event.isBrief) throw tooLarge('The change, with its documents,', '16 MiB');
      const items = this.#inContext(() => this.#convert(this.#reader.changeOf(event), event._id._data));
      return Array.isArray(items) ? items : items.catch(skip);
    } catch (error) {
      return skip(error);
    }
  }

  publish(items: Item[], isHeld: IsHeld): Promise<void> {
    const { bus, jobs } = this.settings;
    if (jobs) return this.#addJobs(jobs, items, isHeld);
    return publishInOrder(bus, items, isHeld, ({ id }, error) => this.#reportSkipped(id, error));
  }

  async onGap(cause: string): Promise<void> {
    const { bus, name, onGap } = this.settings;
    const message =
      `The feed ${describe(name)} has missed changes, since ${cause}. It goes on with those that follow. Read the ` +
      'collection again where its contents are cached or shown.';
    const error = new MongodbEventsError('MESSAGES_LOST', message);
    try {
      await (onGap ? this.#inContext(() => onGap(error)) : bus.reportGap(error));
    } catch (thrown) {
      bus.reportError(thrown);
    }
  }

  #convert(change: Change, token: string): Item[] | Promise<Item[]> {
    const { bus, name, topic, payload } = this.settings;
    return whenResolved(topic(change), (given) => {
      const topics = topicsIn(given);
      if (topics.length === 0) return [];
      return whenResolved(payload ? payload(change) : change, (value) => {
        const encoded = bus.codec.encode(value);
        return topics.map((each) => ({
          id: change.id as unknown,
          topic: each,
          key: keyOf(name, token, each),
          payload: encoded,
        }));
      });
    });
  }

  /** One write may store its jobs in any order, or only some. So it has at most one job of each group. */
  async #addJobs(jobs: Producer, items: Item[], isHeld: IsHeld): Promise<void> {
    const rounds: (Item & { group: string })[][] = [];
    const counts = new Map<string, number>();
    for (const item of items) {
      const group = textOf(item.id);
      const round = counts.get(group) ?? 0;
      counts.set(group, round + 1);
      (rounds[round] ??= []).push({ ...item, group });
    }
    for (const round of rounds) {
      if (!isHeld()) return;
      const writes = round.map(({ id, ...job }) =>
        jobs.publish({ ...job, isRelayed: true }).catch((error: unknown) => {
          if (!isItemFault(error)) throw error;
          this.#reportSkipped(id, error);
        }),
      );
      const outcomes = await Promise.allSettled(writes);
      for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
    }
  }

  #reportSkipped(id: unknown, cause: unknown): void {
    const { bus, name } = this.settings;
    const message = `The feed ${describe(name)} has skipped a change to the document ${textOf(id)}: ${toError(cause).message}`;
    const code = isOurError(cause) ? cause.code : 'INVALID_ARGUMENT';
    bus.reportError(Object.assign(new MongodbEventsError(code, message, { cause }), { id }));
  }
}

function topicsIn(given: unknown): string[] {
  if (Array.isArray(given)) return [...new Set(given.map((each) => checkName('A topic', each)))];
  return given == null ? [] : [checkName('The topic', given)];
}

/** Most callers' functions return no promise, and a backlog should not pay for one with each change. */
function whenResolved(value: unknown, next: (value: unknown) => Item[] | Promise<Item[]>): Item[] | Promise<Item[]> {
  const isPromise = typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
  return isPromise ? Promise.resolve(value).then(next) : next(value);
}

/** It begins with the last digits of the change's second and counter, so that the keys of one write lie together in the index. */
function keyOf(name: string, token: string, topic: string): string {
  return token.slice(7, 10) + token.slice(15, 18) + digest(`${token} ${name.length} ${name}${topic}`);
}

/** 84 bits. The driver reads and writes text of up to 20 characters much faster. */
function digest(text: string): string {
  return hash('sha256', text, 'base64url').slice(0, 14);
}

/** An `_id` as text. A string, a number, an ObjectId and a UUID stand for themselves. */
function textOf(id: unknown): string {
  const isPlain = typeof id !== 'object' || (id !== null && ('toHexString' in id || 'toBigInt' in id));
  const text = (isPlain ? (id as { toString(): string }).toString() : JSON.stringify(id)).toWellFormed() || '""';
  return text.length <= MAX_GROUP_LENGTH ? text : text.slice(0, MAX_GROUP_LENGTH).toWellFormed() + digest(text);
}
