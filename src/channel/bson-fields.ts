export const BsonType = { string: 2, object: 3, array: 4 } as const;

const REGEXP = 11;
/** For each BSON type: the fixed size of a value, and whether the value begins with a length to add to that. */
const SIZES = new Uint8Array(256);
const HAS_LENGTH = new Uint8Array(256);
for (const [type, size] of Object.entries({ 1: 8, 7: 12, 8: 1, 9: 8, 16: 4, 17: 8, 18: 8, 19: 16 })) {
  SIZES[Number(type)] = size;
}
for (const [type, size] of Object.entries({ 2: 4, 3: 0, 4: 0, 5: 5, 12: 16, 13: 4, 14: 4, 15: 0 })) {
  SIZES[Number(type)] = size;
  HAS_LENGTH[Number(type)] = 1;
}

/** Steps over the fields of a BSON document or array without decoding them. The server has validated the bytes. */
export class BsonFields {
  type = 0;
  /** Where the field, its value and the next field begin. */
  start = 0;
  value = 0;
  end = 4;

  constructor(readonly bytes: Uint8Array) {}

  /** Moves to just before the first field of the document at this offset. */
  enter(document: number): void {
    this.end = document + 4;
  }

  next(): boolean {
    const { bytes } = this;
    const type = (this.type = bytes[(this.start = this.end)]!);
    if (!type) return false;
    const at = (this.value = this.#afterText(this.start + 1));
    if (type === REGEXP) this.end = this.#afterText(this.#afterText(at));
    else if (!HAS_LENGTH[type]) this.end = at + SIZES[type]!;
    else
      this.end =
        at + SIZES[type]! + (bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24));
    return true;
  }

  /** `name` must be ASCII. */
  is(type: number, name: string): boolean {
    return this.type === type && equalsAscii(this.bytes, this.start + 1, this.value - 1, name);
  }

  #afterText(at: number): number {
    while (this.bytes[at++]);
    return at;
  }
}

export function equalsAscii(bytes: Uint8Array, start: number, end: number, ascii: string): boolean {
  if (end - start !== ascii.length) return false;
  for (let index = 0; index < ascii.length; index++) if (bytes[start + index] !== ascii.charCodeAt(index)) return false;
  return true;
}
