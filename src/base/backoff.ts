/** The delay before retry `attempt` (from 1). It doubles from `firstMs` up to `capMs`, minus up to 25% of jitter. */
export function backoffMs(attempt: number, firstMs: number, capMs: number): number {
  return Math.min(capMs, firstMs * 2 ** (attempt - 1)) * (1 - Math.random() / 4);
}

/** The wait before another try at the database. The first retry is immediate. */
export function reconnectDelayMs(failures: number): number {
  return failures <= 1 ? 0 : backoffMs(failures - 1, 20, 2000);
}
