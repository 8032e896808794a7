import { types } from 'node:util';
import { invalid } from '../base/errors';
import { LruCache } from '../base/lru-cache';
import { bsonBytes, fieldBytes, isBsonValue, typeOf } from './bson-size';
import { convertedOnWrite, type Driver } from './foreign-bson';
import { type WarningTarget, warnOfHiddenFields } from './hidden-fields';
import { NO_JSON, shownJson } from './json';
import {
  copyBsonValue,
  hasToBson,
  unsupportedKind,
  isInvalidDate,
  jsonOf,
  keepsStateInGetters,
  looksLikeDbRef,
} from './kinds';
import { MAX_DEPTH, MAX_PAYLOAD_BYTES, SAFE_DEPTH, tooLarge } from './limits';
import { withPopulated } from './mongoose';
import { hintForBsonType, type Path, type TypeHint } from './type-hints';

const MAX_KNOWN_KEYS = 4096;
/**
 * Limits the work on fields that are then dropped in favour of `toJSON`. Nested instances can double it at each level.
 */
const MAX_WASTED_BYTES = 2 * MAX_PAYLOAD_BYTES;
const REFUSAL_BYTES = 200;
/** Thrown and caught within `#tryFields`. Creating an error with a stack each time would cost more than the try. */
const TRY_FAILED = new Error('given up');

export type Instances = 'fields' | 'json';

/** Where a payload is going. */
export interface Destination extends WarningTarget {
  instances?: Instances | undefined;
  /** Known once the database has answered, and so before any write. */
  driver: () => Driver | undefined;
}

/** The sizes of short keys that have passed the check. An application uses the same few again and again. */
const knownKeys = new LruCache<string, number>(MAX_KNOWN_KEYS);

/** One pass that checks, copies and measures a value. */
export class Walk {
  bytes = 0;
  objects = 0;
  hints: TypeHint[] | undefined;
  mayBeRefused = false;
  readonly #path: Path = [];
  readonly #ancestors: object[] = [];
  #unencodable: Set<object> | undefined;
  #openTries = 0;
  #wastedBytes = 0;
  /** How many of the ancestors are being sent as their `toJSON()`. */
  #jsonDepth = 0;

  constructor(
    private readonly name: string,
    private readonly destination: Destination | undefined,
    private readonly mode: Instances | 'query',
  ) {}

  copy(value: unknown): unknown {
    if (typeof value === 'string') {
      // Check the length first. `Buffer.byteLength` would flatten a huge concatenated string in memory.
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

  #object(value: object): unknown {
    this.objects++;
    const prototype: unknown = Object.getPrototypeOf(value);
    const isPlain = prototype === Object.prototype || Array.isArray(value);
    const scalar = isPlain ? undefined : this.#scalar(value, prototype);
    if (scalar) return scalar;

    if (this.#ancestors.includes(value)) this.#refuse('a circular reference');
    if (this.#ancestors.length >= SAFE_DEPTH) this.#checkDepth();
    this.checkSize();
    this.#ancestors.push(value);
    const copy = this.#container(value, isPlain);
    this.#ancestors.pop();
    return copy;
  }

  #container(value: object, isPlain: boolean): unknown {
    const json = this.mode === 'json' ? shownJson(value, () => this.#where) : NO_JSON;
    if (json !== NO_JSON) {
      if (json === null && isInvalidDate(value)) this.#refuse('an invalid date');
      this.#jsonDepth++;
      const copy = this.copy(json);
      this.#jsonDepth--;
      return copy;
    }
    if (hasToBson(value)) {
      const stored = withPopulated(value.toBSON(), value, this.#ancestors);
      this.#checkHidden(value, stored);
      return this.copy(stored);
    }
    if (Array.isArray(value)) return this.#array(value);
    return isPlain ? this.#fields(value) : this.#instance(value);
  }

  #checkHidden(instance: object, sent: unknown, json?: unknown): void {
    if (this.mode === 'fields' && this.destination) warnOfHiddenFields(instance, sent, json, this.destination);
  }

  #checkDepth(): void {
    this.mayBeRefused ||= this.#path.length >= SAFE_DEPTH;
    if (this.#path.length >= MAX_DEPTH || this.#ancestors.length >= 2 * MAX_DEPTH) {
      throw invalid(`${this.name} is nested more than ${MAX_DEPTH} levels deep. Flatten it, or pass a serializer.`);
    }
  }

  /** Copies an object that BSON stores as a single value. Returns `undefined` for any other. */
  #scalar(value: object, prototype: unknown): unknown {
    // A fast path, since nearly every document has ids. The driver always accepts its own.
    if (prototype === this.destination?.driver()?.ObjectId.prototype && !hasToBson(value)) {
      this.bytes += 16;
      return value;
    }
    if (prototype !== Date.prototype && isBsonValue(value)) {
      this.mayBeRefused = true;
      this.checkSize(value.position);
      const copy = copyBsonValue(value);
      const driver = this.destination?.driver;
      return this.#leaf(driver ? convertedOnWrite(copy, driver) : copy, hintForBsonType(typeOf(value)));
    }
    if (types.isDate(value)) {
      if (Number.isNaN(value.getTime())) this.#refuse('an invalid date');
      this.bytes += 8;
      return new Date(value.getTime());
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

  #instance(instance: object): unknown {
    const json = jsonOf(instance);
    if (json === undefined) return this.#withoutJson(instance);
    if (json === null && isInvalidDate(instance)) this.#refuse('an invalid date');
    const hasFields = typeof json === 'object' && json !== null && Object.keys(instance).length > 0;
    const fields = hasFields && !this.#unencodable?.has(instance) && this.#tryFields(instance);
    if (!fields) return this.copy(json);
    this.#checkHidden(instance, { ...instance }, json);
    return fields;
  }

  #withoutJson(instance: object): object {
    const fields = this.#asFields(instance);
    if (fields === instance && this.destination && keepsStateInGetters(instance)) {
      this.destination.warn(
        `A ${this.name} holds an instance of ${instance.constructor.name}, which has getters and no fields, ` +
          'so it arrives as {}. Give its class a toJSON method.',
      );
    }
    return this.#fields(fields);
  }

  /** Copies an instance's fields. If BSON cannot carry them, it restores the walk's state and returns `undefined`. */
  #tryFields(instance: object): object | undefined {
    const { bytes, objects, mayBeRefused } = this;
    const [hints, depth, ancestors] = [this.hints?.length ?? 0, this.#path.length, this.#ancestors.length];
    this.#openTries++;
    try {
      const copy = this.#fields(this.#asFields(instance));
      this.checkSize();
      return copy;
    } catch {
      this.#wastedBytes += this.bytes - bytes + REFUSAL_BYTES;
      if (this.#wastedBytes > MAX_WASTED_BYTES) {
        throw invalid(`${this.name} holds too many instances whose fields BSON cannot carry. Pass their toJSON().`);
      }
      (this.#unencodable ??= new Set()).add(instance);
      [this.bytes, this.objects, this.mayBeRefused] = [bytes, objects, mayBeRefused];
      [this.#path.length, this.#ancestors.length] = [depth, ancestors];
      if (hints === 0) this.hints = undefined;
      else this.hints!.length = hints;
      return undefined;
    } finally {
      this.#openTries--;
    }
  }

  #asFields(instance: object): object {
    // Mongoose's toBSON() gives a Map for a map field, which it stores as an object.
    if (types.isMap(instance) && this.#ancestors.some(hasToBson)) {
      if ([...instance.keys()].every((key) => typeof key === 'string')) return Object.fromEntries(instance) as object;
    }
    const kind = unsupportedKind(instance);
    return kind ? this.#refuse(kind) : instance;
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
      // A toJSON() often hides a field by setting it to undefined.
      if (value === undefined && this.#jsonDepth > 0) {
        delete copy[key];
        continue;
      }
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
    if (key === '$__' && '_doc' in owner) {
      this.destination?.warn(
        `A ${this.name} holds the insides of a Mongoose document, as { ...document } gives them, ` +
          'so its fields arrive under _doc. Spread document.toObject() instead.',
      );
    }
    // A client with `checkKeys` refuses these, and so do some servers.
    if (key.startsWith('$') || key.includes('.')) this.mayBeRefused = true;
    else if (key.length <= 64) knownKeys.set(key, fieldBytes(key));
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
    if (this.#openTries > 0) throw TRY_FAILED;
    throw invalid(
      `${this.#where} is ${what}, which BSON cannot carry. Convert it, or give MongodbPubSub a serializer.`,
    );
  }

  get #where(): string {
    return this.name + this.#path.map((key) => (typeof key === 'number' ? `[${key}]` : `.${key}`)).join('');
  }
}
