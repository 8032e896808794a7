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

/** With `what`, which names the documents, a page is refused if it would endanger the process. One document always fits. */
export interface PageLimit {
  what?: string | undefined;
  fix?: string | undefined;
}

export async function readPage<T>(cursor: AsyncIterable<T>, { what, fix }: PageLimit): Promise<T[]> {
  const page: T[] = [];
  let bytes = 0;
  for await (const document of cursor) {
    if (what && (bytes += estimateMemory(document)) > HEAP_SHARE && page.length > 0)
      throw new PageTooLarge(what, page.length, fix);
    page.push(document);
  }
  return page;
}
