import { onAbort } from '../base/abort';
import { currentInterceptor } from '../pubsub/interception';
import type { QueueContext } from './context';
import { type JobDocument, toRecord } from './job-document';
import type { JobRecord } from './types';
import { versionOf } from './watcher';

/** A job's records. Each is read when it is asked for, so a slow consumer skips versions and nothing is buffered. */
export function watchJob(
  { watcher, store, bus }: QueueContext,
  id: string,
  signal?: AbortSignal,
): AsyncIterableIterator<JobRecord> {
  const stopped = new AbortController();

  async function* records(): AsyncGenerator<JobRecord, void> {
    const unlisten = signal && onAbort(signal, () => stopped.abort());
    try {
      await store.table.ready();
      for (let seen: string | undefined; !stopped.signal.aborted && !signal?.aborted;) {
        const doc = (await watcher.wait({ id, until: 'change', seen, signal: stopped.signal })) as
          JobDocument | undefined;
        if (!doc) return;
        seen = versionOf(doc);
        yield toRecord(doc, bus.codec, store.now);
        if (doc.state === 'done' || doc.state === 'dead') return;
      }
    } finally {
      unlisten?.();
    }
  }

  const generator = records();
  const iterator: AsyncIterableIterator<JobRecord> = {
    next: () => generator.next(),
    // A generator alone would first wait for the next change.
    return: () => (stopped.abort(), generator.return()),
    throw: (error: unknown) => (stopped.abort(), generator.throw(error)),
    [Symbol.asyncIterator]: () => iterator,
  };
  currentInterceptor()?.watch?.(iterator);
  return iterator;
}
