import cronstrue from 'cronstrue';

const MAX_SHOWN_CHARACTERS = 500;

export function cronInWords(cron: string): string {
  try {
    return cronstrue.toString(cron, { use24HourTimeFormat: true });
  } catch {
    // The server knows a few forms that cronstrue does not.
    return cron;
  }
}

/** The two largest units, as in "3 h 20 min". */
export function duration(ms: number): string {
  const seconds = Math.ceil(ms / 1000);
  const parts = [
    [Math.floor(seconds / 86_400), 'd'],
    [Math.floor(seconds / 3600) % 24, 'h'],
    [Math.floor(seconds / 60) % 60, 'min'],
    [seconds % 60, 's'],
  ] as const;
  const first = parts.findIndex(([count]) => count > 0);
  return first < 0
    ? '0 s'
    : parts
        .slice(first, first + 2)
        .flat()
        .join(' ');
}

export function payloadText(payload: unknown): string {
  if (payload === null) return '';
  const text = typeof payload === 'string' ? payload : JSON.stringify(payload);
  return text.length > MAX_SHOWN_CHARACTERS ? `${text.slice(0, MAX_SHOWN_CHARACTERS)}…` : text;
}
