export function shorten(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length - 1).toWellFormed()}…` : text;
}

export function count(amount: number, noun: string): string {
  return `${amount.toLocaleString('en-US')} ${noun}${amount === 1 ? '' : 's'}`;
}

/** A few of the names, and how many more there are. */
export function some(names: string[], shown = 5): string {
  const quoted = names.slice(0, shown).map((name) => JSON.stringify(shorten(name, 80)));
  return quoted.join(', ') + (names.length > shown ? ` and ${names.length - shown} more` : '');
}

export const DURATIONS = [
  ['days', 86_400_000],
  ['h', 3_600_000],
  ['min', 60_000],
  ['s', 1000],
] as const;

export function duration(ms: number): string {
  const [unit, size] = DURATIONS.find(([, size]) => ms >= 2 * size) ?? ['ms', 1];
  return `${round(ms / size)} ${unit}`;
}

export function round(amount: number): string {
  return amount.toLocaleString('en-US', { maximumFractionDigits: amount < 10 ? 1 : 0 });
}
