// These methods have always ignored unknown options. Throwing could break a working program, so they warn instead.
import { checkOptions } from './checks';
import { toError } from './errors';
import { isInstance } from './instances';

/** For each method: the index of its options argument, followed by the options that it knows. */
type KnownOptions<T> = { [Method in keyof T]?: [index: number, ...known: string[]] };

/** Wraps these methods of a class so that they warn of unknown options. */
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

/** A method that is used as a listener or in `map` also gets numbers and events. Those are not options. */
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
