import type { ModulesContainer } from '@nestjs/core';
import { invalid, isOurError, MongodbEventsError } from '../base/errors';
import { type Declaration, declarationsOf } from './decorators';

export interface Method {
  /** As in `Reports.send`. */
  label: string;
  call: (...args: unknown[]) => unknown;
}

export type Found<Decorator = Declaration['decorator']> = Method & Extract<Declaration, { decorator: Decorator }>;

type Instance = Record<string | symbol, Method['call']>;

/** The decorated methods of all providers and controllers. */
export function discover(modules: ModulesContainer): Found[] {
  const found: Found[] = [];
  // `useExisting` gives one instance a second token.
  const seen = new Set<object>();
  for (const { providers, controllers } of modules.values()) {
    for (const wrapper of [...providers.values(), ...controllers.values()]) {
      const isSingleton = !wrapper.isTransient && wrapper.isDependencyTreeStatic();
      // A scoped factory has made nothing yet, but its token may be its class.
      const example = (): unknown => Object.create((wrapper.token as { prototype?: object }).prototype ?? null);
      const instance = (wrapper.instance ?? (isSingleton ? null : example())) as Instance | null;
      if (typeof instance !== 'object' || instance === null || seen.has(instance)) continue;
      seen.add(instance);
      for (const [method, declaration] of declarationsOf(instance)) {
        const label = `${instance.constructor.name}.${String(method)}`;
        const each: Found = { ...declaration, label, call: (...args) => instance[method]!(...args) };
        naming(each, () => {
          if (isSingleton) return;
          throw notSingleton(wrapper.isTransient ? 'is transient' : 'is request-scoped, or injects something that is');
        });
        found.push(each);
      }
    }
  }
  return found;
}

/** Makes the errors of a check name the method. */
export function naming<T>({ decorator, label }: Found, check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw isOurError(error) ? new MongodbEventsError(error.code, `@${decorator} on ${label}: ${error.message}`) : error;
  }
}

/** For two methods that claim what only one can have. */
export function taken(what: string, first: Method, second: Method, fix: string): Error {
  const twice = first.label === second.label ? ' If two modules list one class as a provider, list it in one.' : '';
  return invalid(`${first.label} already has ${what}. ${fix}${twice}`);
}

function notSingleton(reason: string): Error {
  return invalid(
    `The class ${reason}, so it has no one instance to call. Move the method to a singleton, and get scoped ` +
      'providers there with moduleRef.resolve().',
  );
}
