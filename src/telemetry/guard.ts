import { type Context, context } from '@opentelemetry/api';
import { toError } from '../base/errors';

export const SDK = 'The OpenTelemetry SDK';

/** Keeps the failures of the SDK and of mapping functions from the application's work. */
export class Guard {
  readonly #warned = new Set<string>();

  constructor(private readonly warn: (message: string) => void) {}

  /** Gives nothing if `call` throws. Each culprit is warned of once, since it may fail for every message. */
  attempt<T>(culprit: string, call: () => T): T | undefined {
    try {
      return call();
    } catch (error) {
      if (this.#warned.has(culprit)) return undefined;
      this.#warned.add(culprit);
      this.warn(`${culprit} has failed, so traces and metrics may be incomplete: ${toError(error).message}`);
      return undefined;
    }
  }

  /** Runs `work` exactly once, whatever the context manager does. */
  within<T>(active: Context, work: () => T): T {
    let outcome: { value: T } | { error: unknown } | undefined;
    const run = (): { value: T } | { error: unknown } => {
      try {
        return (outcome ??= { value: work() });
      } catch (error) {
        return (outcome = { error });
      }
    };
    this.attempt(SDK, () => context.with(active, run));
    const result = run();
    if ('error' in result) throw result.error;
    return result.value;
  }
}
