import { MIB } from '../base/heap';
import { idText } from '../database/id-text';
import type { Outgoing } from './batch-insert';

/** Of each of the two generations. The instance's own reader is seldom more than a few documents behind. */
const MAX_BYTES = MIB;
const DOCUMENT_BYTES = 150;
const SERIAL_BYTES = 8;

/** Numbers an instance's messages as they are published, and knows the latest of them again when they are read. */
export class OwnMessages {
  /** The serial of the latest message. The first is 1. */
  latest = 0;
  /** By document, the serials of its messages. */
  #recent = new Map<string, number[]>();
  #older = new Map<string, number[]>();
  #bytes = 0;

  /** Must be told of each document before it is sent. */
  readonly sending = (id: unknown, messages: readonly Outgoing[]): void => {
    if (this.#bytes > MAX_BYTES) {
      this.#older = this.#recent;
      this.#recent = new Map();
      this.#bytes = 0;
    }
    const serials = messages.map(({ serial = 0 }) => serial);
    this.#recent.set(idText(id), serials);
    this.#bytes += DOCUMENT_BYTES + SERIAL_BYTES * serials.length;
  };

  /** Gives nothing for another instance's message. */
  serialOf(cursor: string): number | undefined {
    const [, id = '', , index] = cursor.split('.');
    return (this.#recent.get(id) ?? this.#older.get(id))?.[Number(index)];
  }
}
