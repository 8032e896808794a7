import { nextTurn } from '../base/timers';
import type { DeliveryHooks, Observer } from './observer';
import { Router } from './router';
import type { Subscriber } from './subscriber';
import type { Message } from './types';

/** After this many deliveries the dispatcher yields to the event loop, so that consumers and sockets can run. */
const DELIVERIES_PER_TURN = 16_384;

/** Hands live messages to their subscribers. */
export class Dispatcher {
  delivered = 0;
  dropped = 0;
  readonly #router = new Router();
  /** Messages are numbered as they arrive. This is the number of the last message in the latest document. */
  #serial = 0;
  #deliveredAtTurn = 0;

  constructor(private readonly hooks: DeliveryHooks) {}

  /** The subscriber starts with the next document, even if this one is still being delivered. */
  add(subscriber: Subscriber): void {
    subscriber.serial = this.#serial;
    this.#router.add(subscriber);
  }

  remove(subscriber: Subscriber): void {
    this.#router.remove(subscriber);
  }

  wants(topic: string): boolean {
    return this.#router.wants(topic);
  }

  /** Delivers one document's messages. It returns a promise if it has to pause. */
  dispatch(messages: Message[]): Promise<void> | undefined {
    const firstSerial = this.#serial + 1;
    this.#serial += messages.length;
    return this.#deliverFrom(0, messages, firstSerial);
  }

  /**
   * Delivers replayed messages, and resolves when the subscriber has consumed them. Pass `document` if the payloads are
   * parts of it, so that its memory is counted once.
   */
  backfill(
    subscriber: Subscriber,
    messages: Message[],
    document: object | undefined,
    signal: AbortSignal,
  ): Promise<void> | undefined {
    const { observer } = this.hooks;
    for (const message of messages) {
      if (signal.aborted) break;
      this.delivered++;
      try {
        subscriber.backfill(message, document ?? message, observer);
      } catch (error) {
        this.hooks.reportError(error);
      }
    }
    return this.#isTurnOver() ? this.#yieldTurn().then(() => subscriber.drained()) : subscriber.drained();
  }

  #deliverFrom(start: number, messages: Message[], firstSerial: number): Promise<void> | undefined {
    const { observer } = this.hooks;
    for (let index = start; index < messages.length; index++) {
      const filled = this.#deliver(messages[index]!, firstSerial + index, observer);
      if (filled || this.#isTurnOver()) {
        return this.#yieldTurn().then(() => this.#deliverFrom(index + 1, messages, firstSerial));
      }
    }
    return undefined;
  }

  /** Returns whether a buffer has just become full. A consumer that does no I/O empties it in one event-loop turn. */
  #deliver(message: Message, serial: number, observer?: Observer): boolean {
    let filled = false;
    for (const group of this.#router.groupsFor(message.topic)) {
      for (const subscriber of group) {
        if (subscriber.serial >= serial) continue;
        subscriber.serial = serial;
        this.delivered++;
        try {
          const result = subscriber.deliver(message, observer);
          if (result === 'full') filled = true;
          if (result !== 'dropped') continue;
          this.delivered--;
          this.dropped++;
        } catch (error) {
          this.hooks.reportError(error);
        }
      }
    }
    return filled;
  }

  #isTurnOver(): boolean {
    return this.delivered - this.#deliveredAtTurn >= DELIVERIES_PER_TURN;
  }

  #yieldTurn(): Promise<void> {
    this.#deliveredAtTurn = this.delivered;
    return nextTurn();
  }
}
