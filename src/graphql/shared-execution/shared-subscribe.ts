import { isDeepStrictEqual } from 'node:util';
import * as graphql from 'graphql';
import type { ExecutionArgs, ExecutionResult, GraphQLSchema } from 'graphql';
import { checkFunction, checkOptions, describe, optional } from '../../base/checks';
import { invalid } from '../../base/errors';
import type { AnyPayload } from '../../bus/types';
import { ShareGroups, type ExecuteEvent, SharedResults } from './shared-results';

export interface SharedSubscribeOptions<Context = AnyPayload> {
  /**
   * Names everything in the context that a result depends on, such as a role, a language or a user's id. Subscribers
   * with one key get results that were computed with the context of any one of them. `undefined` shares nothing. It is
   * called once for each subscription. Without it, nothing is shared.
   */
  shareKey?: (context: Context) => string | undefined;
  /**
   * Takes the subscription's context and returns the context for executing one event, so that each event can have new
   * DataLoaders. It may be async. With `shareKey` it runs once for each shared execution. If it throws, that event's
   * result is the error, and the subscription goes on. The `subscribe` resolver and its filter do not use it.
   */
  eventContext?: (context: Context) => unknown;
}

type Subscribe = (args: ExecutionArgs) => Promise<AsyncIterableIterator<ExecutionResult> | ExecutionResult>;

/**
 * A `subscribe` function for graphql-ws that executes each event once for all subscribers with the same document,
 * operation, variables and `shareKey`. Each subscriber's own `subscribe` resolver and filter still run. It can also
 * give each event a context of its own.
 */
export function createSharedSubscribe<Context = AnyPayload>(options: SharedSubscribeOptions<Context> = {}): Subscribe {
  checkOptions('the options of createSharedSubscribe', options, ['shareKey', 'eventContext']);
  const shareKey = optional(checkFunction, 'shareKey', options.shareKey);
  const eventContext = optional(checkFunction, 'eventContext', options.eventContext);
  const bySchema = new WeakMap<GraphQLSchema, ShareGroups>();

  return async (args) => {
    const context = args.contextValue as Context;
    const name = groupName(args, shareKey?.(context));
    if (name === undefined && !eventContext) return graphql.subscribe(args);
    const prepared = prepare(args);
    if ('errors' in prepared) return prepared;
    const events = await createSourceEventStream(prepared.args);
    if (!(Symbol.asyncIterator in events)) return events;
    if (!bySchema.has(args.schema)) bySchema.set(args.schema, new ShareGroups());
    const { execute } = prepared;
    return new SharedResults(
      events[Symbol.asyncIterator](),
      eventContext ? inNewContext(execute, () => eventContext(context)) : (event) => execute(event, context),
      name === undefined ? undefined : bySchema.get(args.schema)!.join(name),
    );
  };
}

function inNewContext(execute: Execute, createContext: () => unknown): ExecuteEvent {
  return async (event) => {
    let context: unknown;
    try {
      context = await createContext();
    } catch (error) {
      // A stream that throws would end the subscription, and before graphql-ws 6 the client's whole socket.
      return { errors: [graphql.locatedError(error, undefined)] };
    }
    return execute(event, context);
  };
}

function groupName({ document, operationName, variableValues }: ExecutionArgs, key: unknown): string | undefined {
  if (key == null) return undefined;
  // Every promise and most objects have the same JSON text, which would put all users together.
  if (typeof key !== 'string')
    throw invalid(`shareKey returned ${describe(key)}. Return a string or undefined, not a promise.`);
  const variables = exactJson({ ...variableValues });
  if (variables === undefined) return undefined;
  // Include the printed tree, since a server may have rewritten it, and the source, since errors point into it.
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

type Execute = (event: unknown, context: unknown) => ReturnType<ExecuteEvent>;
type Validate = (args: ExecutionArgs) => ExecutionArgs | graphql.GraphQLError[];

/**
 * Repeats the steps of graphql's own `subscribe`. Version 17 validates the arguments first, and has a separate function
 * to execute an event, because its `execute` refuses any schema that declares `@defer` or `@stream`.
 */
function prepare(given: ExecutionArgs): { args: ExecutionArgs; execute: Execute } | { errors: graphql.GraphQLError[] } {
  // A bundler would refuse the names that version 16 does not export.
  const validate = Reflect.get(graphql, 'validateSubscriptionArgs') as Validate | undefined;
  const args = validate ? validate(given) : given;
  if (Array.isArray(args)) return { errors: args };
  const execute = validate
    ? (Reflect.get(graphql, 'executeSubscriptionEvent') as typeof graphql.execute)
    : graphql.execute;
  return { args, execute: (rootValue, contextValue) => execute({ ...args, rootValue, contextValue }) };
}

/** Early releases of graphql 16 take only positional arguments here, and 17 takes only an object. */
function createSourceEventStream(args: ExecutionArgs): ReturnType<typeof graphql.createSourceEventStream> {
  if (graphql.versionInfo.major > 16) return graphql.createSourceEventStream(args);
  const { schema, document, rootValue, contextValue, variableValues, operationName, subscribeFieldResolver } = args;
  const rest = [rootValue, contextValue, variableValues, operationName, subscribeFieldResolver] as const;
  return graphql.createSourceEventStream(schema, document, ...rest);
}
