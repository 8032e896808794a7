import { toError } from '../base/errors';
import { globMatcher } from '../base/glob-index';
import { LruCache } from '../base/lru-cache';
import { cursorPrefix } from '../channel/cursor';
import { type ChannelDocument, countOf, type Part, partsOf, payloadsOf, publishedAtOf } from '../channel/format';
import type { Entry } from '../channel/transport';
import { Skipped } from '../channel/undecoded';
import type { Codec } from '../payload/codec';
import { type DeliveryHooks, TRACE, type TracedMessage } from './observer';
import type { Message } from './types';

const MAX_CACHED_RECIPIENTS = 256;

export interface Selection {
  wants: (topic: string) => boolean;
  /** Messages up to this index are left out. */
  afterIndex?: number;
  /** Messages after this index are left out. */
  lastIndex?: number;
  /** Messages with these keys are left out. */
  repeats?: Set<string> | undefined;
  /** Called with the number of messages in the document, and the number that were wanted. */
  onCounted?: (messages: number, wanted: number) => void;
}

/** Turns a channel's documents into messages, and skips the topics that have no subscriber in this process. */
export class Decoder {
  /** Whether each recent `to` matches this instance's name. */
  readonly #recipients = new LruCache<string, boolean>(MAX_CACHED_RECIPIENTS);

  constructor(
    readonly namespace: string,
    private readonly codec: Codec,
    private readonly instanceName: string | undefined,
    private readonly hooks: DeliveryHooks,
  ) {}

  /** Reports a malformed document and skips its messages. Throws if the document has a newer format. */
  messagesOf(entry: Entry, selection: Selection): Message[] {
    const { afterIndex = -1, lastIndex = Infinity, repeats } = selection;
    const document = entry.document as ChannelDocument;
    const messages: Message[] = [];
    let prefix: string | undefined;
    let next = 0;
    for (const part of partsOf(document, selection.wants)) {
      const first = next;
      try {
        next += countOf(part);
        if (part instanceof Skipped) continue;
        if (typeof part.event !== 'string') throw new Error('its event is not a string');
        if (!selection.wants(part.event) || !this.#isForUs(part) || repeats?.has(part.key!)) continue;
        prefix ??= cursorPrefix(this.namespace, entry);
        const publishedAt = publishedAtOf(document);
        const payloads = payloadsOf(part);
        for (let index = Math.max(first, afterIndex + 1); index < next && index <= lastIndex; index++) {
          const message: TracedMessage = {
            topic: part.event,
            payload: payloads[index - first],
            cursor: prefix + index,
            publishedAt,
          };
          if (document.sentBy !== undefined) message.sentBy = document.sentBy;
          if (part.schedule) message.schedule = part.schedule;
          if (this.hooks.observer) message[TRACE] = { stored: part.trace };
          if (this.#deserialize(message, entry)) messages.push(message);
        }
      } catch (error) {
        this.#report(entry, error);
      }
    }
    selection.onCounted?.(next, messages.length);
    return messages;
  }

  #deserialize(message: Message, entry: Entry): boolean {
    try {
      message.payload = this.codec.deserialize(message.payload);
      return true;
    } catch (error) {
      this.#report(entry, error);
      return false;
    }
  }

  #isForUs({ to }: Part): boolean {
    if (typeof to !== 'string' || this.instanceName === undefined) return to === undefined;
    if (!/[*?]/.test(to)) return to === this.instanceName;
    let matches = this.#recipients.get(to);
    if (matches === undefined) this.#recipients.set(to, (matches = globMatcher([to])(this.instanceName)));
    return matches;
  }

  #report({ id }: Entry, cause: unknown): void {
    this.hooks.reportError(
      new Error(`A message in document ${id} of ${this.namespace} was skipped: ${toError(cause).message}`, { cause }),
    );
  }
}

export function countMessages({ document }: Entry): number {
  return partsOf(document, () => false).reduce((sum, part) => sum + countOf(part), 0);
}
