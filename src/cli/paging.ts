import type { Context } from './command';
import { Failure } from './errors';
import type { OptionSpec } from './options';

const DEFAULT_LIMIT = 50;
const MAX_LIMIT = 10_000;

export const LIMIT: OptionSpec = { value: 'N', help: `At most so many. Default: ${DEFAULT_LIMIT}` };

export function limitOf({ options }: Context): number {
  return options.integer('limit', 1, MAX_LIMIT) ?? DEFAULT_LIMIT;
}

/** `found` has one row more than `limit` if there is another page. */
export async function showPage<Row>(
  { terminal }: Context,
  { found, limit, idOf }: { found: Row[]; limit: number; idOf: (row: Row) => string },
  lines: (rows: Row[]) => string[],
): Promise<void> {
  const rows = found.slice(0, limit);
  await terminal.show(rows, () => lines(rows));
  if (found.length > limit) terminal.note(`There are more. Go on with --after ${JSON.stringify(idOf(rows.at(-1)!))}.`);
}

/** Reads one more than `limit`, which shows whether another page follows. */
export async function readOneMore<T>(limit: number, read: (most: number) => Promise<T[]>): Promise<T[]> {
  return read(limit + 1).catch((error: unknown) => {
    const { fits } = error as { fits?: number };
    if (fits === undefined || fits < 2) throw error;
    throw new Failure(
      'These are too large to list at once.',
      `Pass --limit ${fits - 1} or less, and read on with --after.`,
    );
  });
}
