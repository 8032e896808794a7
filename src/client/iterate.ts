import type { Frame, Sink } from './types';

/** Builds a client's `iterate` from its `subscribe`. */
export function iterate(subscribe: (sink: Sink) => () => void): AsyncIterableIterator<Frame> {
  const results: Frame[] = [];
  let end: { error?: unknown } | undefined;
  let wake: (() => void) | undefined;
  const finish = (how: typeof end): void => {
    end ??= how;
    wake?.();
  };
  const stop = subscribe({
    next(result) {
      results.push(result);
      wake?.();
    },
    error: (error) => finish({ error }),
    complete: () => finish({}),
  });

  const iterator = (async function* () {
    while (results.length > 0 || !end) {
      if (results.length > 0) yield results.shift()!;
      else await new Promise<void>((resolve) => (wake = resolve));
    }
    if ('error' in end) throw end.error;
  })();
  // A generator's own `return` would wait for the next result.
  const leave = async (how: typeof end): Promise<IteratorResult<Frame, void>> => {
    results.length = 0;
    finish(how);
    stop();
    return { done: true, value: undefined };
  };
  iterator.return = () => leave({});
  iterator.throw = (error: unknown) => leave({ error });
  return iterator;
}
