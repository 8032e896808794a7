import { ignore } from '../base/async';
import { hideCredentials } from '../database/driver-errors';
import { printable, toJson } from './text';

/** All output goes through here, so no control character in a topic, a payload or an error reaches the terminal. */
export class Terminal {
  wantsJson = false;
  /** Why the output takes no more, such as `head` having read enough. */
  failure: NodeJS.ErrnoException | undefined;
  readonly #closed = new AbortController();
  #lastNote: Promise<unknown> | undefined;

  constructor() {
    process.stdout.on('error', ignore);
    process.stderr.on('error', ignore);
  }

  get closed(): AbortSignal {
    return this.#closed.signal;
  }

  /** Prints a command's result: `value` for a script, or `lines` for a person. */
  show(value: unknown, lines: () => string[]): Promise<void> {
    return this.print(this.wantsJson ? toJson(value, 2).split('\n') : lines());
  }

  /** Resolves when the lines have been taken, so a slow reader holds the command back. */
  async print(lines: string[]): Promise<void> {
    if (this.failure) return;
    this.failure = (await write(process.stdout, lines.map(printable))) ?? undefined;
    if (this.failure) this.#closed.abort();
  }

  /** For a person, beside the result. */
  readonly note = (message: string): void => {
    this.#lastNote = write(process.stderr, [printable(hideCredentials(message))]);
  };

  async flush(): Promise<void> {
    await this.#lastNote;
  }
}

function write(stream: NodeJS.WriteStream, lines: string[]): Promise<Error | null | undefined> {
  return new Promise((resolve) => stream.write(`${lines.join('\n')}\n`, resolve));
}
