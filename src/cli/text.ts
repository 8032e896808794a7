import { DURATIONS, round } from '../operations/text';

export { count, duration, round, shorten, some } from '../operations/text';

/** Controls, line separators, and the marks that reorder text. */
const UNSAFE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Writes what a terminal would act on as an escape of JSON, so that JSON stays valid and means the same. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (character) =>
    character === '\n' ? '\\n' : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** JSON, with text for the values that it lacks. */
export function toJson(value: unknown, indent?: number): string {
  return JSON.stringify(value ?? null, replace, indent);
}

function replace(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key];
  if (original instanceof Uint8Array) return Buffer.from(original).toString('base64');
  if (typeof original === 'bigint' || original instanceof RegExp) return String(original);
  if (typeof original === 'number') return Number.isFinite(original) ? original : String(original);
  const type = (original as { _bsontype?: unknown } | null | undefined)?._bsontype;
  return type === 'Long' || type === 'Decimal128' ? (original as { toString(): string }).toString() : value;
}

export function time(date: Date | null | undefined): string | undefined {
  return date?.toISOString().replace(/\.\d+Z$/, 'Z');
}

/** For a setting, which must not be rounded. */
export function exactDuration(ms: number): string {
  const [unit, size] = DURATIONS.find(([unit, size]) => ms % size === 0 && (unit !== 'days' || ms > size)) ?? ['ms', 1];
  return `${ms / size} ${unit}`;
}

export function bytes(amount: number): string {
  const power = Math.max(0, Math.min(3, Math.floor(Math.log2(amount) / 10)));
  return `${round(amount / 1024 ** power)} ${['bytes', 'KiB', 'MiB', 'GiB'][power]}`;
}
