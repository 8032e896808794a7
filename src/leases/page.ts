import { MongodbEventsError } from '../base/errors';
import { HEAP_SHARE, inMib } from '../base/heap';
import { estimateMemory } from '../payload/estimate-memory';

/** A shorter page would pass for the last one, so a page that does not fit is refused. */
export class PageTooLarge extends MongodbEventsError {
  constructor(
    what: string,
    /** How many did fit. */
    readonly fits: number,
    fix = `Pass a limit of ${fits} or less, and read on with after`,
  ) {
    super('INVALID_ARGUMENT', `These ${what} take more than ${inMib(HEAP_SHARE)}, a quarter of the heap. ${fix}.`);
  }
}

/** All of a cursor's documents. If `what` names them, they are refused when they would endanger the process. One always fits. */
export async function readPage<T>(cursor: AsyncIterable<T>, what?: string, fix?: string): Promise<T[]> {
  const page: T[] = [];
  let bytes = 0;
  for await (const document of cursor) {
    if (what && (bytes += estimateMemory(document)) > HEAP_SHARE && page.length > 0)
      throw new PageTooLarge(what, page.length, fix);
    page.push(document);
  }
  return page;
}
