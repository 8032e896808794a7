import { bsonBytes } from './bson-size';
import { SAFE_DEPTH } from './limits';
import type { TypeHint } from './type-hints';
import { type Destination, Walk } from './walk';
import { OBJECT_BYTES } from './estimate-memory';

export { MAX_PAYLOAD_BYTES, tooLarge } from './limits';

/** The fewest BSON bytes that one level of nesting takes. */
const LEVEL_BYTES = 7;

/** A payload as it is stored: a BSON value, with hints at the types that BSON does not tell apart. */
export interface StoredPayload {
  message?: unknown;
  types?: TypeHint[] | undefined;
}

/** A payload that is checked, measured and safe from later changes to the original. */
export interface Payload extends StoredPayload {
  bytes: number;
  /** Its estimated size in memory. */
  memory: number;
  /** Whether a server or a driver may still refuse it: for its depth, a key with `$` or a dot, or a BSON value. */
  mayBeRefused: boolean;
}

/** `name` is what error messages call the value. A query goes to no subscriber, so its fields are never hidden. */
export function encodePayload(value: unknown, name = 'payload', destination?: Destination, use?: 'query'): Payload {
  const walk = new Walk(name, destination, use ?? destination?.instances ?? 'fields');
  const message = walk.copy(value);
  walk.checkSize();
  const { hints, bytes, objects, mayBeRefused } = walk;
  return { message, types: hints, bytes, memory: bytes + objects * OBJECT_BYTES, mayBeRefused };
}

export function toStored({ message, types }: StoredPayload): StoredPayload {
  return types ? { message, types } : { message };
}

/** Measures a payload that was read from the database, so that it can be written there again. */
export function fromStored(stored: StoredPayload): Payload {
  const bytes = bsonBytes(stored);
  // It may be nested more deeply in the next document than it was in the last.
  const mayBeRefused = bytes > SAFE_DEPTH * LEVEL_BYTES && isDeeperThan(SAFE_DEPTH, stored.message);
  return { message: stored.message, types: stored.types, bytes, memory: bytes, mayBeRefused };
}

function isDeeperThan(levels: number, value: unknown): boolean {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return false;
  if (levels === 0) return true;
  if (Array.isArray(value)) return value.some((item) => isDeeperThan(levels - 1, item));
  for (const key in value) if (isDeeperThan(levels - 1, value[key as keyof object])) return true;
  return false;
}
