import { createHash } from 'node:crypto';
import { types } from 'node:util';
import { BSON, type ObjectId } from 'mongodb';
import { invalid, MongodbEventsError } from '../base/errors';

const PREFIX = 'follow1.';
const CHECKSUM_LENGTH = 8;

export type Method = 'oplog' | 'tail' | 'stream' | 'poll';

/** A document's value of `trackField`. Its `_id` breaks ties. */
export interface SortKey {
  value: unknown;
  _id?: unknown;
}

/** What a cursor holds. Each method sets the fields that it needs to continue. */
export interface FollowPosition {
  id?: string | undefined;
  time?: bigint | undefined;
  sortKey?: SortKey | undefined;
  /** The last stored document to read before the change stream takes over. */
  lastStored?: SortKey | undefined;
  /** For an oplog entry with several writes: how many come after this one. */
  unread?: number | undefined;
}

type Fields = [Method, id?: string, time?: string, sortKey?: unknown, lastStored?: unknown, unread?: number];

export function isCursor(value: unknown): value is string {
  return typeof value === 'string' && value.startsWith(PREFIX);
}

/** Writes and reads the cursors of one collection and one `trackField`. */
export class Cursors {
  constructor(
    private readonly scope: string,
    private readonly method: Method,
    private readonly ObjectIdClass: typeof ObjectId,
  ) {}

  write({ id, time, sortKey, lastStored, unread }: FollowPosition): string {
    const fields = [this.method, id, time?.toString(), toJson(sortKey), toJson(lastStored)];
    if (unread !== undefined) fields.push(unread);
    const body = Buffer.from(JSON.stringify(fields)).toString('base64url');
    return PREFIX + this.#checksum(body) + body;
  }

  read(cursor: string): FollowPosition {
    const body = cursor.slice(PREFIX.length + CHECKSUM_LENGTH);
    if (PREFIX + this.#checksum(body) + body !== cursor) {
      throw invalid(
        "after is a cursor of another collection or trackField, or was altered. Pass one of this collection, or 'earliest'.",
      );
    }
    const json = Buffer.from(body, 'base64url').toString();
    const [method, id, time, sortKey, lastStored, unread] = JSON.parse(json) as Fields;
    if (method !== this.method) throw expiredCursor('The collection or the server is no longer of the same kind');
    return {
      id: id ?? undefined,
      time: time ? BigInt(time) : undefined,
      sortKey: (this.#fromJson(sortKey) ?? undefined) as SortKey | undefined,
      lastStored: (this.#fromJson(lastStored) ?? undefined) as SortKey | undefined,
      unread,
    };
  }

  /** It catches mistakes, but not forgery. */
  #checksum(body: string): string {
    return createHash('sha256').update(`${this.scope} ${body}`).digest('base64url').slice(0, CHECKSUM_LENGTH);
  }

  /** Creates the common types without our copy of the driver, because another major version would refuse its values. */
  #fromJson(json: unknown): unknown {
    if (typeof json !== 'object' || json === null) return json;
    const fields = json as Record<string, string>;
    if (fields.$oid !== undefined) return this.ObjectIdClass.createFromHexString(fields.$oid);
    if (fields.$numberLong !== undefined) return BigInt(fields.$numberLong);
    if (Object.keys(fields)[0]?.startsWith('$')) return BSON.EJSON.deserialize(fields);
    return mapValues(fields, (value) => this.#fromJson(value));
  }
}

export function expiredCursor(cause: string): MongodbEventsError {
  return new MongodbEventsError(
    'CURSOR_EXPIRED',
    `${cause}, so the cursor in after cannot be resumed. Start from a value of trackField, or from 'earliest'.`,
  );
}

/** Extended JSON. The driver's own encoder refuses the values of another major version. */
function toJson(value: unknown): unknown {
  if (typeof value === 'number' && !Number.isFinite(value)) return { $numberDouble: String(value) };
  if (typeof value !== 'object' || value === null) return value;
  if (types.isDate(value)) return { $date: { $numberLong: String(value.getTime()) } };
  if ('_bsontype' in value && 'toExtendedJSON' in value) return (value.toExtendedJSON as () => unknown)();
  return mapValues(value, toJson);
}

function mapValues(container: object, map: (value: unknown) => unknown): object {
  if (Array.isArray(container)) return container.map(map);
  return Object.fromEntries(Object.entries(container).map(([key, value]) => [key, map(value)]));
}
