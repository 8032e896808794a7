import { isDeepStrictEqual } from 'node:util';
import * as graphql from 'graphql';
import type { ExecutionArgs, ExecutionResult, GraphQLSchema } from 'graphql';
import { checkFunction, checkOptions, describe } from '../../base/checks';
import { invalid } from '../../base/errors';
import type { AnyPayload } from '../../bus/types';
import { Audiences, SharedResults } from './shared-results';

export interface SharedSubscribeOptions<Context = AnyPayload> {
  /**
   * Names everything in the context that a result depends on, such as a role, a language or a user's id. Subscribers
   * with one key get results that were computed with the context of any one of them. `undefined` shares nothing. It is
   * called once for each subscription.
   */
  shareKey: (context: Context) => string | undefined;
}

type Subscribe = (args: ExecutionArgs) => Promise<AsyncIterableIterator<ExecutionResult> | ExecutionResult>;

/**
 * A `subscribe` function for graphql-ws that executes each event once for all subscribers with the same document,
 * operation, variables and `shareKey`. Each subscriber's own `subscribe` resolver and filter still run.
 */
export function createSharedSubscribe<Context = AnyPayload>(options: SharedSubscribeOptions<Context>): Subscribe {
  checkOptions('the options of createSharedSubscribe', options, ['shareKey']);
  const shareKey = checkFunction('shareKey', options.shareKey);
  const bySchema = new WeakMap<GraphQLSchema, Audiences>();

  return async (args) => {
    const name = audienceName(args, shareKey(args.contextValue as Context));
    if (name === undefined) return graphql.subscribe(args);
    const events = await openEvents(args);
    if (!(Symbol.asyncIterator in events)) return events;
    if (!bySchema.has(args.schema)) bySchema.set(args.schema, new Audiences());
    return new SharedResults(events[Symbol.asyncIterator](), args, bySchema.get(args.schema)!.join(name));
  };
}

function audienceName({ document, operationName, variableValues }: ExecutionArgs, key: unknown): string | undefined {
  if (key == null) return undefined;
  // Every promise and most objects have the same JSON text, which would put all users together.
  if (typeof key !== 'string')
    throw invalid(`shareKey returned ${describe(key)}. Return a string or undefined, not a promise.`);
  const variables = exactJson({ ...variableValues });
  if (variables === undefined) return undefined;
  // The tree, because a server may have rewritten it. The source too, because errors point into it.
  return JSON.stringify([key, graphql.print(document), document.loc?.source.body, operationName, variables]);
}

/** Variables from a client are JSON. Those that a server has put in may not be, and cannot be compared by their text. */
function exactJson(value: object): string | undefined {
  try {
    const text = JSON.stringify(value);
    return isDeepStrictEqual(JSON.parse(text), value) ? text : undefined;
  } catch {
    return undefined;
  }
}

/** Runs the `subscribe` resolver. graphql 17 wants the arguments validated first; 16 does that itself. */
async function openEvents(args: ExecutionArgs): Promise<AsyncIterable<unknown> | ExecutionResult> {
  const validate = Reflect.get(graphql, 'validateSubscriptionArgs') as ((args: ExecutionArgs) => unknown) | undefined;
  const validated = validate ? validate(args) : args;
  return Array.isArray(validated) ? { errors: validated } : graphql.createSourceEventStream(validated as never);
}
