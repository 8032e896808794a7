// The decorators only take notes. Their arguments are checked at start-up, where an error can name the class.
import { invalid } from '../base/errors';
import type { SubscribeOptions } from '../pubsub/types';
import type { WorkOptions } from '../queues/types';
import type { CronOptions } from './types';

/** Under this key a prototype lists the declarations on its own methods, in either build of the library. */
const DECLARATIONS = Symbol.for('graphql-mongodb-events.declarations');

export type Declaration =
  | { decorator: 'Cron'; expression: string; options: CronOptions }
  | { decorator: 'Interval'; name: string | undefined; ms: number }
  | { decorator: 'Process'; queue: string; topic: string; options: WorkOptions }
  | { decorator: 'OnMessage'; topic: string; options: Pick<SubscribeOptions, 'pattern'> };

type Declared = [method: string | symbol, declaration: Declaration];

/** Runs the method at these times, once across all processes. A run is skipped while the one before has not ended. */
export function Cron(expression: string, options: CronOptions = {}): MethodDecorator {
  return declare({ decorator: 'Cron', expression, options });
}

/** As `Cron`, every so many milliseconds. A restart does not begin the count again. */
export function Interval(ms: number): MethodDecorator;
export function Interval(name: string, ms: number): MethodDecorator;
export function Interval(...args: [number] | [string, number]): MethodDecorator {
  const [name, ms] = args.length === 2 ? args : [undefined, args[0]];
  return declare({ decorator: 'Interval', name, ms });
}

/** Binds the queue to the topic, and calls the method with each job. The topic `'*'` binds nothing, and takes the rest. */
export function Process(queue: string, topic: string, options: WorkOptions = {}): MethodDecorator {
  return declare({ decorator: 'Process', queue, topic, options });
}

/** Calls the method with each payload and its message, in every process. */
export function OnMessage(topic: string, options: Pick<SubscribeOptions, 'pattern'> = {}): MethodDecorator {
  return declare({ decorator: 'OnMessage', topic, options });
}

/** Includes inherited methods. One that is overridden has only the decorators of the override. */
export function declarationsOf(instance: object): Declared[] {
  const found: Declared[] = [];
  const subclasses: object[] = [];
  for (let each = Reflect.getPrototypeOf(instance); each; each = Reflect.getPrototypeOf(each)) {
    found.push(...ownDeclarations(each).filter(([method]) => !subclasses.some((sub) => Object.hasOwn(sub, method))));
    subclasses.push(each);
  }
  return found;
}

function ownDeclarations(prototype: object): Declared[] {
  return (Object.getOwnPropertyDescriptor(prototype, DECLARATIONS)?.value as Declared[] | undefined) ?? [];
}

function declare(declaration: Declaration): MethodDecorator {
  return (prototype, method) => {
    if (typeof prototype === 'function') {
      const place = `@${declaration.decorator} on ${prototype.name}.${String(method)}`;
      throw invalid(`${place}: The method is static. Remove "static".`);
    }
    const value = [...ownDeclarations(prototype), [method, declaration]];
    Object.defineProperty(prototype, DECLARATIONS, { value, configurable: true });
  };
}
