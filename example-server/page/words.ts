const MAX_SHOWN_CHARACTERS = 500;

export interface CronDescription {
  /** Null if no words are true to the expression's runs. */
  words: string | null;
  warnings: string[];
}

/** As in "Mon, 4 Mar 2030, 09:30:00", by default in the browser's zone. */
export function dateText(time: string, timeZone?: string): string {
  return new Date(time).toLocaleString([], {
    ...{ weekday: 'short', day: 'numeric', month: 'short', year: 'numeric' },
    ...{ hour: '2-digit', minute: '2-digit', second: '2-digit', hourCycle: 'h23', timeZone },
  } as const);
}

/** All the units of a setting, which must not be rounded. */
export function exactDuration(ms: number): string {
  const parts = [...unitsOf(Math.floor(ms / 1000)), [ms % 1000, 'ms'] as const];
  return parts
    .filter(([count]) => count > 0)
    .flat()
    .join(' ');
}

/** The two largest units, as in "3 h 20 min". */
export function duration(ms: number): string {
  const parts = unitsOf(Math.ceil(ms / 1000));
  const first = parts.findIndex(([count]) => count > 0);
  return first < 0
    ? '0 s'
    : parts
        .slice(first, first + 2)
        .flat()
        .join(' ');
}

function unitsOf(seconds: number): (readonly [count: number, unit: string])[] {
  return [
    [Math.floor(seconds / 86_400), 'd'],
    [Math.floor(seconds / 3600) % 24, 'h'],
    [Math.floor(seconds / 60) % 60, 'min'],
    [seconds % 60, 's'],
  ];
}

export function payloadText(payload: unknown): string {
  if (payload === null) return '';
  const text = typeof payload === 'string' ? payload : JSON.stringify(payload);
  return text.length > MAX_SHOWN_CHARACTERS ? `${text.slice(0, MAX_SHOWN_CHARACTERS)}…` : text;
}
