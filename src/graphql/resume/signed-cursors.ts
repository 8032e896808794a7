import { createHmac, hash, timingSafeEqual } from 'node:crypto';
import type { ResumePoint } from './progress';

/** 132 of a digest's 256 bits. */
const TAG_LENGTH = 22;

/** What a cursor is tied to. */
export interface CursorScope {
  document: { loc?: { source: { body: string } } | undefined };
  operationName?: string | null | undefined;
  variables: unknown;
  identity: string | undefined;
}

/** Writes and reads the cursors of one operation, with one set of variables, for one user. */
export class SignedCursors {
  readonly #key: string;

  constructor(secret: string, { document, operationName, variables, identity }: CursorScope) {
    const parts = [document.loc?.source.body ?? document, operationName, variables ?? {}, identity];
    this.#key = createHmac('sha256', secret).update(stableJson(parts)).digest('base64url');
  }

  write(point: ResumePoint, now: number): string {
    const body = bodyOf(point, now);
    return body + this.#tag(body);
  }

  /** Returns `undefined` unless `write` made the cursor for the same operation, variables and user. */
  read(cursor: string): { point: ResumePoint; writtenAt: number } | undefined {
    const body = cursor.slice(0, -TAG_LENGTH);
    const given = Buffer.from(cursor.slice(-TAG_LENGTH));
    if (given.length !== TAG_LENGTH || !timingSafeEqual(given, Buffer.from(this.#tag(body)))) return undefined;
    const [time = '', snapshot = '', results, rereadFrom, rereadTo, position = ''] = body.split(':');
    const point = {
      position,
      snapshot,
      results: results ? Number(results) : undefined,
      rereadFrom: rereadFrom || undefined,
      rereadTo: rereadTo || undefined,
    };
    return { point, writtenAt: parseInt(time, 36) };
  }

  /**
   * This runs for each result, and Node's HMAC costs four times as much. A hash with a fixed-length key in front is as
   * safe here, because a truncated digest prevents length extension.
   */
  #tag(body: string): string {
    return hash('sha256', this.#key + body, 'base64url').slice(0, TAG_LENGTH);
  }
}

let latest: { point: ResumePoint; now: number; body: string } | undefined;

/** The subscribers of a topic reach the same point one after another, so the last text is cached. */
function bodyOf(point: ResumePoint, now: number): string {
  const { snapshot, results, rereadFrom, rereadTo, position } = point;
  const known = latest?.now === now ? latest.point : undefined;
  const isSame = known?.position === position && known.results === results && known.snapshot === snapshot;
  if (isSame && known.rereadFrom === rereadFrom && known.rereadTo === rereadTo) return latest!.body;
  return (latest = {
    point,
    now,
    body: [now.toString(36), snapshot, results, rereadFrom, rereadTo, position, ''].join(':'),
  }).body;
}

export function stableJson(value: object): string {
  return JSON.stringify(value, sortKeys);
}

/** Some clients write the keys of an object in a new order each time. */
function sortKeys(_key: string, value: unknown): unknown {
  if (typeof value === 'bigint') return `${value}`;
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
}
