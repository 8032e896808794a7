import { types } from 'node:util';
import { invalid, MongodbEventsError } from '../base/errors';
import { bsonBytes, type BsonValue, fieldBytes, isBsonValue } from './bson-size';
import { hintForBsonType, type Path, type TypeHint } from './type-hints';

export const MAX_PAYLOAD_BYTES = 15 * 1024 * 1024;
const MAX_DEPTH = 90;

/** A payload as it is stored: JSON text, or a BSON value with hints at the types that BSON does not tell apart. */
export interface StoredPayload {
  json?: string;
  message?: unknown;
  types?: TypeHint[];
}

/** A payload that is checked, measured and safe from later changes to the original. */
export interface Payload extends StoredPayload {
  bytes: number;
}

/** `name` stands for the value in error messages. */
export function encodePayload(value: unknown, name = 'payload'): Payload {
  // Most payloads are plain JSON, which V8 writes and reads several times faster than the driver does BSON.
  if (jsonWeight(value, 1) <= MAX_PAYLOAD_BYTES) {
    const json = JSON.stringify(value);
    // A NUL or half a surrogate pair shows as an escape. The full walk decides about those.
    if (!json.includes('\\u')) return fromJson(json, name);
  }
  const walk = new Walk(name);
  const message = walk.copy(value);
  if (walk.isJson) return fromJson(JSON.stringify(message), name);
  return walk.hints.length > 0 ? { message, types: walk.hints, bytes: walk.bytes } : { message, bytes: walk.bytes };
}

/** The same payload as a BSON value, for readers that know nothing else. */
export function withoutJson(payload: Payload): Payload {
  if (payload.json === undefined) return payload;
  const message: unknown = JSON.parse(payload.json);
  return { message, bytes: bsonBytes(message) };
}

export function toStored({ json, message, types }: StoredPayload): StoredPayload {
  return json !== undefined ? { json } : types ? { message, types } : { message };
}

export function fromStored(stored: StoredPayload): Payload {
  return { ...stored, bytes: stored.json !== undefined ? Buffer.byteLength(stored.json) : bsonBytes(stored) };
}

export function tooLarge(name: string, limit: string): MongodbEventsError {
  return new MongodbEventsError(
    'PAYLOAD_TOO_LARGE',
    `${name} is larger than ${limit}. Store the data in a collection and send its id.`,
  );
}

function fromJson(json: string, name: string): Payload {
  const bytes = Buffer.byteLength(json);
  if (bytes > MAX_PAYLOAD_BYTES) throw tooLarge(name, '15 MiB');
  return { json, bytes };
}

/** A lower bound on the size of a value that JSON carries exactly, or `Infinity` if it needs a closer look. */
function jsonWeight(value: unknown, depth: number): number {
  if (typeof value === 'string') return value.length + 1;
  if (typeof value === 'number') return isJsonNumber(value) ? 1 : Infinity;
  if (typeof value === 'boolean' || value === null) return 1;
  if (typeof value !== 'object' || depth > MAX_DEPTH) return Infinity;

  let weight = 1;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Array.prototype) {
    const items = value as unknown[];
    for (let index = 0; index < items.length && weight <= MAX_PAYLOAD_BYTES; index++) {
      weight += jsonWeight(items[index], depth + 1);
    }
    return weight;
  }
  if (prototype !== Object.prototype && prototype !== null) return Infinity;
  for (const key in value) {
    if (key === '_bsontype' || key === '$ref' || weight > MAX_PAYLOAD_BYTES) return Infinity;
    weight += key.length + jsonWeight((value as Record<string, unknown>)[key], depth + 1);
  }
  return weight;
}

function isJsonNumber(value: number): boolean {
  return Number.isFinite(value) && !Object.is(value, -0);
}

/** One pass that checks, copies and measures a value. */
class Walk {
  bytes = 0;
  isJson = true;
  readonly hints: TypeHint[] = [];
  readonly #path: Path = [];
  readonly #ancestors: object[] = [];

  constructor(private readonly name: string) {}

  copy(value: unknown): unknown {
    switch (typeof value) {
      case 'undefined':
        return this.#leaf(null, true);
      case 'boolean':
        return this.#leaf(value, true);
      case 'number':
        return this.#leaf(value, isJsonNumber(value));
      case 'string':
        if (!value.isWellFormed()) this.#refuse('text with half of a surrogate pair');
        return this.#leaf(value, true);
      case 'bigint':
        if (BigInt.asIntN(64, value) !== value) this.#refuse('a bigint beyond 64 bits');
        return this.#leaf(value, false, 'bigint');
      case 'object':
        return value === null ? this.#leaf(null, true) : this.#object(value);
      default:
        return this.#refuse(`a ${typeof value}`);
    }
  }

  #object(value: object): unknown {
    if (isBsonValue(value)) return this.#leaf(copyBsonValue(value), false, hintForBsonType(value._bsontype));
    if (types.isDate(value)) {
      if (Number.isNaN(value.getTime())) this.#refuse('an invalid date');
      return this.#leaf(new Date(value.getTime()), false);
    }
    if (types.isUint8Array(value)) {
      return this.#leaf(Buffer.from(value), false, Buffer.isBuffer(value) ? 'Buffer' : 'Uint8Array');
    }
    if (types.isRegExp(value)) {
      if (value.source.includes('\0')) this.#refuse('a regular expression with a NUL character');
      // The driver writes the flag g as MongoDB's s, and drops a real s.
      const flags = value.flags.replace('g', '') + (value.dotAll ? 'g' : '');
      return this.#leaf(new RegExp(value.source, flags), false, `RegExp/${value.flags}`);
    }

    if (this.#ancestors.includes(value)) this.#refuse('a circular reference');
    if (this.#path.length >= MAX_DEPTH || this.#ancestors.length >= 2 * MAX_DEPTH) {
      throw invalid(`${this.name} is nested more than ${MAX_DEPTH} levels deep. Flatten it, or pass a serializer.`);
    }
    this.#ancestors.push(value);
    const copy = this.#container(value);
    this.#ancestors.pop();
    return copy;
  }

  #container(value: object & { toBSON?: unknown }): unknown {
    if (typeof value.toBSON === 'function') return this.copy((value.toBSON as () => unknown)());
    this.#count(5);
    if (Array.isArray(value)) return Array.from(value, (item, index) => this.#field(index, item));
    // Mongoose's toBSON() gives a Map for a map field, which it stores as an object.
    const asStored = types.isMap(value) && this.#ancestors.some((ancestor) => 'toBSON' in ancestor);
    if (asStored && [...value.keys()].every((key) => typeof key === 'string')) {
      return this.#container(Object.fromEntries(value as Map<string, unknown>));
    }

    const kind = Object.prototype.toString.call(value).slice(8, -1);
    if (HIDDEN_STATE.test(kind) || ArrayBuffer.isView(value))
      this.#refuse(`${/^[AEIO]/.test(kind) ? 'an' : 'a'} ${kind}`);
    const fields = Object.entries(value);
    if (looksLikeDbRef(value as object)) this.#refuse('an object with $ref and $id');
    for (const field of fields) {
      const [key] = field;
      if (key === '_bsontype' || key.includes('\0') || !key.isWellFormed()) {
        this.#refuse(`an object with the key ${JSON.stringify(key)}`);
      }
      field[1] = this.#field(key, field[1]);
    }
    return Object.fromEntries(fields);
  }

  #field(key: string | number, value: unknown): unknown {
    this.#count(fieldBytes(key));
    this.#path.push(key);
    const copy = this.copy(value);
    this.#path.pop();
    return copy;
  }

  #leaf(value: unknown, isJson: boolean, type?: string): unknown {
    this.isJson &&= isJson;
    this.#count(bsonBytes(value));
    if (type) {
      const hint: TypeHint = [type, ...this.#path];
      this.hints.push(hint);
      this.#count(bsonBytes(hint) + fieldBytes(this.hints.length));
    }
    return value;
  }

  #count(bytes: number): void {
    this.bytes += bytes;
    if (this.bytes > MAX_PAYLOAD_BYTES) throw tooLarge(this.name, '15 MiB');
  }

  #refuse(what: string): never {
    const path = this.#path.map((key) => (typeof key === 'number' ? `[${key}]` : `.${key}`)).join('');
    throw invalid(
      `${this.name}${path} is ${what}, which BSON cannot carry. Convert it, or give MongodbPubSub a serializer.`,
    );
  }
}

/** Built-in types whose content is not in their own fields, so that BSON would store `{}`. */
const HIDDEN_STATE =
  /^((Weak)?(Map|Set|Ref)|Error|DOMException|Promise|URL(SearchParams)?|(Shared)?ArrayBuffer|Blob|File|Headers|Request|Response|FormData|String|Number|Boolean|BigInt|Symbol|.*(Generator|Iterator|Stream)|(Temporal|Intl)\..*)$/;

/** The driver turns such an object into a `DBRef` as it reads it. */
function looksLikeDbRef(value: { $ref?: unknown; $id?: unknown }): boolean {
  if (typeof value.$ref !== 'string' || value.$id == null) return false;
  return Object.keys(value).every((key) => !key.startsWith('$') || /^\$(ref|id|db)$/.test(key));
}

function copyBsonValue(value: BsonValue): BsonValue {
  if (value._bsontype !== 'Binary') return value;
  const Binary = value.constructor as new (bytes: Buffer, subType?: number) => BsonValue;
  return new Binary(Buffer.from(value.buffer!.subarray(0, value.position)), value.sub_type);
}
