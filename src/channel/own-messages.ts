import { MIB } from '../base/heap';
import { idText } from '../database/id-text';
import type { Outgoing } from './batch-insert';

/** The limit for `#recent`, and so for `#older`. The instance's reader is rarely more than a few documents behind. */
const MAX_BYTES = MIB;
const DOCUMENT_BYTES = 150;
const SERIAL_BYTES = 8;

/** Numbers an instance's messages as they are published, and recognises the latest of them when they are read back. */
export class OwnMessages {
  /** The serial of the latest message. The first is 1. */
  latest = 0;
  /** The serials of each document's messages, by the document's id. */
  #recent = new Map<string, number[]>();
  #older = new Map<string, number[]>();
  #bytes = 0;

  /** Call it for each document before it is sent. */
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

  /** Returns `undefined` for another instance's message. */
  serialOf(cursor: string): number | undefined {
    const [, id = '', , index] = cursor.split('.');
    return (this.#recent.get(id) ?? this.#older.get(id))?.[Number(index)];
  }
}
