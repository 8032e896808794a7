/** The results that several subscribers get, which nobody may change, and the text of each once that was needed. */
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
