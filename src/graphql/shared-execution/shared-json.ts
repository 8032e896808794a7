/** Caches the JSON of results that several subscribers get. It is weak so that results carry no field of ours. */
const texts = new WeakMap<object, string>();

export function markShared(result: object): void {
  texts.set(result, '');
}

export function jsonOf(result: object): string {
  const known = texts.get(result);
  if (known) return known;
  const text = JSON.stringify(result);
  if (known !== undefined) texts.set(result, text);
  return text;
}
