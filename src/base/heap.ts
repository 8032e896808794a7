import { getHeapStatistics } from 'node:v8';

export const MIB = 1024 * 1024;

/**
 * What one kind of buffer may hold in this process, as `weigh` counts: the messages of all iterators, the jobs of all
 * workers, or one page of results. It follows Node's heap limit, so that a larger heap is also put to use.
 */
export const HEAP_SHARE = Math.floor(getHeapStatistics().heap_size_limit / 4);

export function inMib(bytes: number): string {
  return `${Math.round(bytes / MIB)} MiB`;
}
