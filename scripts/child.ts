import { type ChildProcess, fork } from 'node:child_process';
import { on, once } from 'node:events';

/** A TypeScript or JavaScript program in a child process. It reads its configuration by `childConfig`, and talks by messages. */
export class Child {
  readonly process: ChildProcess;
  /** Resolves with the exit code, or with null if a signal ended it. */
  readonly exited: Promise<number | null>;
  readonly #messages: AsyncIterator<unknown[]>;

  constructor(path: string, config: object = {}, nodeArgs: string[] = []) {
    const loader = path.endsWith('.ts') ? ['--import', 'tsx'] : [];
    this.process = fork(path, [JSON.stringify(config)], { execArgv: [...loader, ...nodeArgs] });
    this.#messages = on(this.process, 'message', { close: ['close'] });
    const killOnExit = (): void => void this.process.kill('SIGKILL');
    process.once('exit', killOnExit);
    this.exited = once(this.process, 'exit').then(([code]) => {
      process.off('exit', killOnExit);
      return code as number | null;
    });
  }

  /** The next message from the child. Rejects if it ends first. */
  async next<T = unknown>(): Promise<T> {
    const result = await this.#messages.next();
    if (result.done) throw new Error(`The child process ended with code ${await this.exited}.`);
    return result.value[0] as T;
  }

  send(message: string | object): void {
    this.process.send(message);
  }

  async kill(): Promise<void> {
    this.process.kill('SIGKILL');
    await this.exited;
  }
}

export function childConfig<T>(): T {
  return JSON.parse(process.argv[2]!) as T;
}

/** In a child: sends a message to the parent, and resolves when it has left. */
export function tellParent(message: unknown): Promise<void> {
  return new Promise((resolve) => process.send!(message, () => resolve()));
}

/** In a child: the parent's next message. */
export async function hearParent<T = unknown>(): Promise<T> {
  return (await once(process, 'message'))[0] as T;
}
