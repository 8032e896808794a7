import { types } from 'node:util';
import { isBsonValue } from './bson-size';

export const OBJECT_BYTES = 56;
const SLOT_BYTES = 16;
/** Deeper than any payload. */
const MAX_DEPTH = 200;

/** Estimates the memory that a value keeps alive. Many small objects take several times their BSON size. */
export function estimateMemory(value: unknown): number {
  return typeof value === 'object' ? new MemoryEstimator().estimateMemory(value, 0, false) : primitiveMemory(value);
}

function primitiveMemory(value: unknown): number {
  if (typeof value !== 'string') return 0;
  // V8 uses two bytes per character if any character needs it. On a one-byte string this test returns at once.
  return SLOT_BYTES + (value.length > 256 && /[^\0-\xff]/.test(value) ? 2 : 1) * value.length;
}

class MemoryEstimator {
  /** Created once the depth reveals a cycle. Payloads from a serializer or another engine may have one. */
  #seen: Set<object> | undefined;

  estimateMemory(value: unknown, depth: number, inInstance: boolean): number {
    if (typeof value !== 'object' || value === null) return primitiveMemory(value);
    if (depth > MAX_DEPTH) this.#seen ??= new Set();
    if (depth > MAX_DEPTH || this.#seen?.has(value)) return 0;
    this.#seen?.add(value);

    let bytes = OBJECT_BYTES;
    if (Array.isArray(value)) {
      for (const item of value) bytes += SLOT_BYTES + this.estimateMemory(item, depth + 1, inInstance);
      return bytes;
    }
    const prototype = Object.getPrototypeOf(value) as unknown;
    if (prototype !== null && Object.getPrototypeOf(prototype) !== null) {
      if (ArrayBuffer.isView(value)) return 2 * OBJECT_BYTES + value.byteLength;
      if (types.isMap(value) || types.isSet(value)) return this.estimateMemory([...value], depth + 1, inInstance);
      // An instance inside an instance tends to be shared, as a model's schema is.
      if (inInstance && !isBsonValue(value)) return bytes;
      inInstance = true;
    }
    for (const key in value) {
      if (Object.hasOwn(value, key))
        bytes += SLOT_BYTES + this.estimateMemory(value[key as keyof object], depth + 1, inInstance);
    }
    return bytes;
  }
}
