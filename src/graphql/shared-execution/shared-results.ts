import type { ExecutionResult } from 'graphql';
import { ignore } from '../../base/async';
import { markShared } from './shared-json';

type Step = IteratorResult<ExecutionResult>;

export type ExecuteEvent = (event: unknown) => ExecutionResult | Promise<ExecutionResult>;

interface Execution {
  /** Increases with each execution in a group. */
  serial: number;
  step: Step | Promise<Step>;
}

/** The subscribers that may share results. */
interface ShareGroup {
  size: number;
  serial: number;
  /** Keyed by event, so a result is kept as long as some subscriber's buffer holds its event. */
  executions: WeakMap<object, Execution>;
  leave(): void;
}

export class ShareGroups {
  readonly #byName = new Map<string, ShareGroup>();

  join(name: string): ShareGroup {
    const group = this.#byName.get(name) ?? this.#create(name);
    group.size++;
    return group;
  }

  #create(name: string): ShareGroup {
    const leave = (): void => {
      if (--group.size === 0) this.#byName.delete(name);
    };
    const group: ShareGroup = { size: 0, serial: 0, executions: new WeakMap(), leave };
    this.#byName.set(name, group);
    return group;
  }
}

/** One subscriber's results. The first subscriber of a group to reach an event executes it for all. */
export class SharedResults implements AsyncIterableIterator<ExecutionResult> {
  #group: ShareGroup | undefined;
  /** The serial of the latest execution that this subscriber received, or that came before it joined. */
  #serial: number;

  constructor(
    private readonly events: AsyncIterator<unknown>,
    private readonly executeEvent: ExecuteEvent,
    group: ShareGroup | undefined,
  ) {
    this.#group = group;
    this.#serial = group?.serial ?? 0;
  }

  next(): Promise<Step> {
    return Promise.resolve(this.events.next()).then(this.#onEvent, this.#onFailure);
  }

  async return(): Promise<Step> {
    this.#leave();
    await this.events.return?.();
    return { done: true, value: undefined };
  }

  async throw(error: unknown): Promise<Step> {
    await this.return().catch(ignore);
    throw error;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  readonly #onEvent = (result: IteratorResult<unknown>): Step | Promise<Step> => {
    if (result.done) {
      this.#leave();
      return result;
    }
    const event = result.value;
    const group = this.#group;
    // Two equal strings or numbers may be two events, so only objects are shared.
    if (!group || group.size === 1 || typeof event !== 'object' || event === null) return this.#execute(event);

    let execution = group.executions.get(event);
    // If this subscriber has seen the execution before, the same object was published again and must be run again.
    if (!execution || execution.serial <= this.#serial) {
      const fresh = (execution = { serial: ++group.serial, step: this.#execute(event) });
      const keep = (step: Step): void => markShared((fresh.step = step).value as ExecutionResult);
      if (fresh.step instanceof Promise) fresh.step.then(keep, ignore);
      else keep(fresh.step);
      group.executions.set(event, fresh);
    }
    this.#serial = execution.serial;
    return execution.step;
  };

  readonly #onFailure = (error: unknown): never => {
    this.#leave();
    throw error;
  };

  #execute(event: unknown): Step | Promise<Step> {
    const result = this.executeEvent(event);
    return 'then' in result ? result.then((value) => ({ done: false, value })) : { done: false, value: result };
  }

  #leave(): void {
    this.#group?.leave();
    this.#group = undefined;
  }
}
