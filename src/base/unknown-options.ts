// Released methods that take few options or none have ignored any other. Refusing one now could break a program that
// works, so they warn.
import { checkOptions } from './checks';
import { toError } from './errors';
import { isInstance } from './instances';

/** For each method: the place of its options among its arguments, and then the options that it knows. */
type KnownOptions<T> = { [Method in keyof T]?: [index: number, ...known: string[]] };

/** Makes these methods of a class warn of any other option. */
export function warnOfUnknownOptions<T extends object>(
  prototype: T,
  methods: KnownOptions<T>,
  warn: (instance: T, message: string) => void,
): void {
  for (const [name, [index, ...known]] of Object.entries(methods) as [string, [number, ...string[]]][]) {
    const method = prototype[name as keyof T] as (...args: unknown[]) => unknown;
    function checked(this: T, ...args: unknown[]): unknown {
      const problem = findUnknown(args[index], known);
      if (problem) warn(this, `${name}() ignores an option: ${problem}`);
      return method.apply(this, args);
    }
    Object.defineProperties(checked, { name: { value: name }, length: { value: method.length } });
    Object.defineProperty(prototype, name, { value: checked });
  }
}

/** As a listener or in `map`, a method is also given numbers, events and the like, which are not meant as options. */
function findUnknown(options: unknown, known: string[]): string | undefined {
  if (typeof options !== 'object' || options === null || Array.isArray(options) || isInstance(options))
    return undefined;
  const [first] = Object.keys(options);
  if (known.length === 0) return first === undefined ? undefined : `${JSON.stringify(first)}. It takes none.`;
  try {
    return void checkOptions('its options', options, known);
  } catch (error) {
    return toError(error).message;
  }
}
