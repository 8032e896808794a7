// Applications keep a tenant, a transaction or a trace in AsyncLocalStorage. Node passes that on to whatever a call
// starts, so a loop that serves many callers would run all their code in the context of the first.
import { AsyncResource } from 'node:async_hooks';

class Context extends AsyncResource {
  constructor() {
    super('MongodbEvents');
  }

  /** Without this, Jest's `--detectOpenHandles` reports the context as a handle that keeps the process alive. */
  hasRef(): boolean {
    return false;
  }
}

export type RunInContext = <T>(work: () => T) => T;

/** Returns a function that runs work in the async context of this call, whoever calls it. */
export function captureContext(): RunInContext {
  const captured = new Context();
  // Before Node 24, `enterWith` changes the resource that it runs in. So each run gets a resource of its own.
  return (work) => captured.runInAsyncScope(() => new Context().runInAsyncScope(work));
}

/** Runs work in the context in which the library was loaded. Use it to start whatever outlasts a call or serves other callers. */
export const detach: RunInContext = captureContext();
