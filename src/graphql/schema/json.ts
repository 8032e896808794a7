/** A payload that `JSON.stringify` takes. Code on the server may have published a bigint, which becomes text. */
export function jsonSafe(payload: unknown): unknown {
  if (!holdsBigint(payload)) return payload;
  return JSON.parse(
    JSON.stringify(payload, (_key, value: unknown) => (typeof value === 'bigint' ? `${value}` : value)),
  );
}

function holdsBigint(value: unknown): boolean {
  if (typeof value !== 'object') return typeof value === 'bigint';
  return value !== null && !ArrayBuffer.isView(value) && Object.values(value).some(holdsBigint);
}
