import { type ExecutionArgs, GraphQLError, subscribe as graphqlSubscribe } from 'graphql';
import { checkFunction, optional } from '../../base/checks';
import { invalid, isOurError, type MongodbEventsError } from '../../base/errors';
import type { AnyPayload } from '../../bus/types';
import { clientError, toClientError, withExtensions } from '../client-errors';
import { DirectWriter } from './direct-writer';
import { isInterruption, isPosition, readRequest, type Result, resumeOf } from './protocol';
import { type ResumeOptions, Resumer } from './resumer';

type Hook = (...parameters: unknown[]) => unknown;

type HookName =
  | `on${'Connect' | 'Disconnect' | 'Close' | 'Ping' | 'Pong' | 'Subscribe' | 'Operation' | 'Next' | 'Error' | 'Complete'}`
  | 'subscribe';

/** Without these, TypeScript cannot infer a hook's parameters through both this function and `useServer`. */
type Hooks = Partial<
  Record<HookName, LooseHook | undefined> &
    Record<'context' | 'schema', LooseHook | object | string | number | boolean | symbol | null | undefined>
>;
type LooseHook = (...parameters: AnyPayload[]) => AnyPayload;

/**
 * Only `onOperation` sees both the client's request and the arguments, and it runs after `subscribe`. So `subscribe`
 * returns this, and `onOperation` does the work. A client sees it only if that hook was replaced.
 */
const POSTPONED = Object.freeze({
  errors: [new GraphQLError('The server has replaced the onOperation of withResume. Pass it to withResume instead.')],
});

/**
 * Takes the options of a graphql-ws server, and returns options with which a client that comes back gets what it has
 * missed. Clients that do not ask for that see no change.
 */
export function withResume<ServerOptions extends object, Context = AnyPayload>(
  serverOptions: ServerOptions & Hooks,
  options: ResumeOptions<Context>,
): ServerOptions {
  if (typeof serverOptions !== 'object' || serverOptions === null || options === undefined) {
    throw invalid('withResume takes the options of graphql-ws, then its own. Call withResume({ schema }, { pubsub }).');
  }
  const resumer = new Resumer('withResume', options);
  const hooks = serverOptions as Partial<Record<HookName, Hook>>;
  const subscribe = optional(checkFunction, 'subscribe', hooks.subscribe) ?? graphqlSubscribe;
  const { onOperation, onNext, onError } = hooks;
  const report = resumer.bus.reportError;
  const interrupt = (error: MongodbEventsError): never => {
    const { message, extensions } = toClientError(error, report);
    throw withExtensions(message, { ...extensions, resume: 'retry' });
  };
  const forClient = (error: unknown): unknown => (isOurError(error) ? toClientError(error, report) : error);

  /** Keyed by the arguments object of each operation. */
  const writers = new WeakMap<object, DirectWriter>();

  // The parameters of both hooks end with the arguments and the result.
  const operate: Hook = async (...parameters) => {
    if (parameters.at(-1) !== POSTPONED) return onOperation?.(...parameters);
    const args = parameters.at(-2) as ExecutionArgs;
    const open = async (): Promise<unknown> => {
      const results = await subscribe(args);
      return (await onOperation?.(...parameters.slice(0, -1), results)) || results;
    };
    const { id, request } = messageOf(parameters);
    if (request == null) return open();
    const asked = readRequest(request);
    if ('refusal' in asked) return failing(() => clientError('BAD_USER_INPUT', asked.refusal));
    const writer = onNext || 'jsonMessageReplacer' in serverOptions ? undefined : DirectWriter.for(parameters[0], id);
    if (writer) writers.set(args, writer);
    try {
      return await resumer.subscribe(asked.after, args, { subscribe: open, writer, interrupt, forClient });
    } catch (error) {
      return failing(() => (isInterruption(error) ? interrupt(error) : toClientError(error, report)));
    }
  };

  // Hide position frames from the user's hook, and put the cursor back on a result that the hook has replaced.
  const next: Hook = async (...parameters) => {
    const result = parameters.at(-1) as Result;
    const resume = messageOf(parameters).request == null ? undefined : resumeOf(result);
    if (resume && isPosition(result)) return undefined;
    const changed = (await onNext!(...parameters)) as Result | undefined;
    return changed && resume ? { ...changed, extensions: { ...changed.extensions, resume } } : changed;
  };

  // The user's hook must not turn an interruption into an error that ends the subscription.
  const error: Hook = async (...parameters) => {
    const [{ extensions }] = parameters.at(-1) as [GraphQLError];
    const changed = await onError!(...parameters);
    return extensions.resume === 'retry' ? undefined : changed;
  };

  // If graphql-ws calls this, nobody has replaced `onNext` since, so direct writes bypass no hook of the user's.
  const allowWriter: Hook = (...parameters) => {
    const writer = writers.get(parameters.at(-2) as object);
    if (writer) writer.allowed = true;
  };

  return {
    ...serverOptions,
    subscribe: () => POSTPONED,
    onOperation: operate,
    onNext: onNext ? next : allowWriter,
    ...(onError && { onError: error }),
  };
}

/** graphql-ws 5 passes a hook the message, where 6 passes its id and its payload. */
function messageOf([, first, second]: unknown[]): { id: string; request: unknown } {
  const { id, payload } = (typeof first === 'string' ? { id: first, payload: second } : first) as {
    id: string;
    payload?: Result;
  };
  return { id, request: payload?.extensions?.resume };
}

/** A stream that throws gets the client an `error` frame. An `onOperation` that throws would close its socket. */
function failing(error: () => Error): AsyncIterableIterator<never> {
  return {
    next: async () => Promise.reject(error()),
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
