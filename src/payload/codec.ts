import { invalid, toError } from '../base/errors';
import { encodePayload, type Payload, type StoredPayload } from './encode';
import { withDates } from './map-instances';
import { applyHints, type BsonClasses } from './type-hints';
import type { Destination } from './walk';

export type { Instances } from './walk';

/** Converts payloads that BSON cannot carry. Every process on the channel needs the same one. */
export interface Serializer {
  /** Returns what is stored in place of the payload, usually a string or a Buffer. */
  serialize(payload: unknown): unknown;
  deserialize(stored: unknown): unknown;
}

/** Converts between users' values and stored payloads, through the serializer if there is one. */
export class Codec {
  constructor(
    private readonly bson: BsonClasses,
    private readonly serializer?: Serializer,
    private readonly destination?: Destination,
  ) {}

  /** Whether a stored payload is given to users as it was read. */
  get isPlain(): boolean {
    return !this.serializer;
  }

  encode(value: unknown, name = 'payload'): Payload {
    if (!this.serializer) return encodePayload(value, name, this.destination);
    let serialized: unknown;
    try {
      serialized = this.serializer.serialize(value);
    } catch (cause) {
      throw Object.assign(invalid(`The serializer refused the ${name}: ${toError(cause).message}`), { cause });
    }
    return encodePayload(serialized, name, this.destination);
  }

  /** For a filter or an id, which the server must be able to read. */
  encodeQuery(value: unknown, name: string): Payload {
    return encodePayload(withDates(name, value), name, this.destination, 'query');
  }

  decode(stored: StoredPayload): unknown {
    return this.deserialize(restorePayload(stored, this.bson));
  }

  deserialize(value: unknown): unknown {
    return this.serializer ? this.serializer.deserialize(value) : value;
  }
}

/** The inverse of `encodePayload`. */
export function restorePayload({ message, types }: StoredPayload, bson: BsonClasses): unknown {
  return types ? applyHints(message, types, bson) : (message ?? null);
}
