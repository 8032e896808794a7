import { getHeapStatistics } from 'node:v8';

export const MIB = 1024 * 1024;

/**
 * The memory limit for one kind of buffer in this process: the messages of all iterators, the jobs of all workers, or
 * one page of results. It is a quarter of Node's heap limit, so it grows with `--max-old-space-size`.
 */
export const HEAP_SHARE = Math.floor(getHeapStatistics().heap_size_limit / 4);

export function inMib(bytes: number): string {
  return `${Math.round(bytes / MIB)} MiB`;
}
