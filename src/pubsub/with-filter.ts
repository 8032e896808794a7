import { ignore } from '../base/async';
import { checkFunction } from '../base/checks';
import type { AnyPayload } from '../bus/types';
import type { PubSubIterator } from './types';

export type FilterFn<Payload = AnyPayload, Args = AnyPayload, Context = AnyPayload> = (
  payload: Payload,
  args: Args,
  context: Context,
  info: AnyPayload,
) => boolean | Promise<boolean>;

type Resolver<Args, Context, Result> = (root?: AnyPayload, args?: Args, context?: Context, info?: AnyPayload) => Result;
type Factory<Args, Context, Result> = (root: AnyPayload, args: Args, context: Context, info: AnyPayload) => Result;

/**
 * Wraps a `subscribe` resolver so that it yields only the payloads for which `filter` gives `true`. A filter that
 * rejects skips its payload; one that throws ends the subscription with that error.
 */
export function withFilter<Payload = AnyPayload, Args = AnyPayload, Context = AnyPayload>(
  subscribe: Factory<Args, Context, AsyncIterator<Payload>>,
  filter: FilterFn<Payload, Args, Context>,
): Resolver<Args, Context, PubSubIterator<Payload>>;
export function withFilter<Payload = AnyPayload, Args = AnyPayload, Context = AnyPayload>(
  subscribe: Factory<Args, Context, Promise<AsyncIterator<Payload>>>,
  filter: FilterFn<Payload, Args, Context>,
): Resolver<Args, Context, Promise<PubSubIterator<Payload>>>;
export function withFilter(
  subscribe: Factory<unknown, unknown, AsyncIterator<unknown> | Promise<AsyncIterator<unknown>>>,
  filter: FilterFn,
): Resolver<unknown, unknown, PubSubIterator<unknown> | Promise<PubSubIterator<unknown>>> {
  checkFunction('The first argument of withFilter', subscribe);
  checkFunction('The second argument of withFilter', filter);
  return (root, args, context, info) => {
    const wrap = (source: AsyncIterator<unknown>): PubSubIterator<unknown> =>
      filterIterator(source, (payload) => filter(payload, args, context, info));
    const source = subscribe(root, args, context, info);
    return 'then' in source ? source.then(wrap) : wrap(source);
  };
}

function filterIterator<T>(
  source: AsyncIterator<T>,
  test: (value: T) => boolean | Promise<boolean>,
): PubSubIterator<T> {
  let ended = false;
  let previous: Promise<unknown> = Promise.resolve();

  // A loop, because recursion would keep a promise for every payload that it skips.
  const pull = async (): Promise<IteratorResult<T>> => {
    while (!ended) {
      const result = await source.next();
      if (result.done || ended) break;
      let isWanted: unknown;
      try {
        isWanted = test(result.value);
      } catch (error) {
        return iterator.throw(error);
      }
      if (typeof isWanted === 'object') isWanted = await Promise.resolve(isWanted).catch(() => false);
      if (isWanted === true && !ended) return result;
    }
    return { done: true, value: undefined };
  };

  const iterator: PubSubIterator<T> = {
    next() {
      // Pulls run one at a time, so that a slow filter cannot change the order.
      const result = previous.then(pull);
      previous = result.then(ignore, ignore);
      return result;
    },
    async return(value) {
      ended = true;
      await source.return?.();
      return { done: true, value };
    },
    async throw(error) {
      await iterator.return();
      throw error;
    },
    [Symbol.asyncIterator]: () => iterator,
  };
  return iterator;
}
