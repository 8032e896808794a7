import { types } from 'node:util';
import { invalid, MongodbEventsError } from '../base/errors';
import { bsonBytes, type BsonValue, fieldBytes, isBsonValue } from './bson-size';
import { hintForBsonType, type Path, type TypeHint } from './type-hints';
import { OBJECT_BYTES } from './weigh';

export const MAX_PAYLOAD_BYTES = 15 * 1024 * 1024;
const MAX_DEPTH = 90;
const MAX_KNOWN_KEYS = 4096;

/** A payload as it is stored: a BSON value, with hints at the types that BSON does not tell apart. */
export interface StoredPayload {
  message?: unknown;
  types?: TypeHint[] | undefined;
}

/** A payload that is checked, measured and safe from later changes to the original. */
export interface Payload extends StoredPayload {
  bytes: number;
  /** About what it takes as objects. */
  memory: number;
  /** Whether it holds a value of the driver's types, which another copy of the driver may refuse. */
  mayBeRefused: boolean;
}

/** `name` stands for the value in error messages. */
export function encodePayload(value: unknown, name = 'payload'): Payload {
  const walk = new Walk(name);
  const message = walk.copy(value);
  walk.checkSize();
  const { hints, bytes, objects, mayBeRefused } = walk;
  return { message, types: hints, bytes, memory: bytes + objects * OBJECT_BYTES, mayBeRefused };
}

export function toStored({ message, types }: StoredPayload): StoredPayload {
  return types ? { message, types } : { message };
}

/** For a payload that was read from the database that it is going to. */
export function fromStored(stored: StoredPayload): Payload {
  const bytes = bsonBytes(stored);
  return { message: stored.message, types: stored.types, bytes, memory: bytes, mayBeRefused: false };
}

export function tooLarge(name: string, limit: string): MongodbEventsError {
  return new MongodbEventsError(
    'PAYLOAD_TOO_LARGE',
    `${name} is larger than ${limit}. Store the data in a collection and send its id.`,
  );
}

/** The sizes of short keys that have passed the check. An application uses the same few again and again. */
const knownKeys = new Map<string, number>();

/** One pass that checks, copies and measures a value. */
class Walk {
  bytes = 0;
  objects = 0;
  hints: TypeHint[] | undefined;
  mayBeRefused = false;
  readonly #path: Path = [];
  readonly #ancestors: object[] = [];

  constructor(private readonly name: string) {}

  copy(value: unknown): unknown {
    if (typeof value === 'string') {
      // Measuring text that was built by joining would lay it out in memory.
      this.checkSize(value.length);
      const bytes = Buffer.byteLength(value);
      if (bytes !== value.length && !value.isWellFormed()) this.#refuse('text with half of a surrogate pair');
      this.bytes += 5 + bytes;
      return value;
    }
    if (typeof value === 'object' && value !== null) return this.#object(value);
    if (typeof value === 'bigint') {
      if (BigInt.asIntN(64, value) !== value) this.#refuse('a bigint beyond 64 bits');
      return this.#leaf(value, 'bigint');
    }
    if (typeof value === 'function' || typeof value === 'symbol') this.#refuse(`a ${typeof value}`);
    this.bytes += 8;
    return value ?? null;
  }

  /** `ahead` is what is about to be copied. */
  checkSize(ahead = 0): void {
    if (this.bytes + ahead > MAX_PAYLOAD_BYTES) throw tooLarge(this.name, '15 MiB');
  }

  #object(value: object & { toBSON?: unknown }): unknown {
    this.objects++;
    const isPlain = Object.getPrototypeOf(value) === Object.prototype || Array.isArray(value);
    const atom = isPlain ? undefined : this.#atom(value);
    if (atom) return atom;

    if (this.#ancestors.includes(value)) this.#refuse('a circular reference');
    if (this.#path.length >= MAX_DEPTH || this.#ancestors.length >= 2 * MAX_DEPTH) {
      throw invalid(`${this.name} is nested more than ${MAX_DEPTH} levels deep. Flatten it, or pass a serializer.`);
    }
    this.checkSize();
    this.#ancestors.push(value);
    let copy: unknown;
    if (typeof value.toBSON === 'function') copy = this.copy((value.toBSON as () => unknown)());
    else if (Array.isArray(value)) copy = this.#array(value);
    else copy = this.#fields(isPlain ? value : this.#asFields(value));
    this.#ancestors.pop();
    return copy;
  }

  /** Copies an object that BSON stores as one value. Any other gives nothing. */
  #atom(value: object): unknown {
    if (isBsonValue(value)) {
      this.mayBeRefused = true;
      this.checkSize(value.position);
      return this.#leaf(copyBsonValue(value), hintForBsonType(value._bsontype));
    }
    if (types.isDate(value)) {
      if (Number.isNaN(value.getTime())) this.#refuse('an invalid date');
      return this.#leaf(new Date(value.getTime()));
    }
    if (types.isUint8Array(value)) {
      this.checkSize(value.byteLength);
      return this.#leaf(Buffer.from(value), Buffer.isBuffer(value) ? 'Buffer' : 'Uint8Array');
    }
    if (!types.isRegExp(value)) return undefined;
    if (value.source.includes('\0')) this.#refuse('a regular expression with a NUL character');
    // The driver writes the flag g as MongoDB's s, and drops a real s.
    const flags = value.flags.replace('g', '') + (value.dotAll ? 'g' : '');
    return this.#leaf(new RegExp(value.source, flags), `RegExp/${value.flags}`);
  }

  #asFields(instance: object): object {
    // Mongoose's toBSON() gives a Map for a map field, which it stores as an object.
    if (types.isMap(instance) && this.#ancestors.some((ancestor) => 'toBSON' in ancestor)) {
      if ([...instance.keys()].every((key) => typeof key === 'string')) return Object.fromEntries(instance) as object;
    }
    const kind = Object.prototype.toString.call(instance).slice(8, -1);
    if (HIDDEN_STATE.test(kind) || ArrayBuffer.isView(instance))
      this.#refuse(`${/^[AEIO]/.test(kind) ? 'an' : 'a'} ${kind}`);
    return instance;
  }

  #array(items: unknown[]): unknown[] {
    this.checkSize(items.length * 4);
    const copy: unknown[] = [];
    this.bytes += 5;
    for (let index = 0; index < items.length; index++) {
      this.bytes += fieldBytes(index);
      this.checkSize();
      this.#path.push(index);
      copy.push(this.copy(items[index]));
      this.#path.pop();
    }
    return copy;
  }

  #fields(source: object): object {
    // A spread keeps V8's layout of the object, and `__proto__` as an own key. Most fields then stay as they are.
    const copy: Record<string, unknown> = { ...source };
    this.bytes += 5;
    for (const key in copy) {
      this.bytes += knownKeys.get(key) ?? this.#checkKey(key, copy);
      const value = copy[key];
      this.#path.push(key);
      const copied = this.copy(value);
      this.#path.pop();
      if (copied !== value) copy[key] = copied;
    }
    return copy;
  }

  #checkKey(key: string, owner: object): number {
    if (key === '_bsontype' || key.includes('\0') || !key.isWellFormed()) {
      this.#refuse(`an object with the key ${JSON.stringify(key)}`);
    }
    if (key === '$ref' && looksLikeDbRef(owner)) this.#refuse('an object with $ref and $id');
    if (knownKeys.size >= MAX_KNOWN_KEYS) knownKeys.clear();
    if (key !== '$ref' && key.length <= 64) knownKeys.set(key, fieldBytes(key));
    return fieldBytes(key);
  }

  #leaf(value: unknown, type?: string): unknown {
    this.bytes += bsonBytes(value);
    if (type) {
      const hint: TypeHint = [type, ...this.#path];
      this.bytes += bsonBytes(hint) + fieldBytes((this.hints ??= []).push(hint));
    }
    return value;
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
