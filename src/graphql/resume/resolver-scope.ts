import { AsyncLocalStorage } from 'node:async_hooks';
import { type Interceptor, type Scope, SCOPES, type Scopes } from '../../pubsub/interception';

/**
 * Lets an interceptor see the subscriptions that a resolver makes, also after an `await`. Before Node 24 an enabled
 * AsyncLocalStorage slows every promise in the process, so it is enabled only while a scope is open.
 */
export class ResolverScope {
  readonly #scopes = ((globalThis as { [SCOPES]?: Scopes })[SCOPES] ??= { storage: new AsyncLocalStorage(), open: 0 });
  readonly #scope: Scope;

  constructor(interceptor: Interceptor) {
    this.#scope = { interceptor };
    this.#scopes.open++;
  }

  run<T>(code: () => T): T {
    return this.#scopes.storage.run(this.#scope, code);
  }

  /** Call it once, and run nothing in it afterwards. */
  close(): void {
    this.#scope.interceptor = undefined;
    if (--this.#scopes.open === 0) this.#scopes.storage.disable();
  }
}
