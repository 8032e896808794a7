import { type ChildProcess, spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';

/** The example server as `npm start` runs it, in a process group of its own. */
export class ServerProcess {
  output = '';
  /** Resolves with the exit code, or with null if a signal ended it. */
  readonly exited: Promise<number | null>;
  readonly #child: ChildProcess;
  readonly #events = new EventEmitter();
  #ended = false;

  /** `throughNpm` adds npm itself, without the hook that installs dependencies. */
  constructor(env: Record<string, string>, { throughNpm = false } = {}) {
    const [command, ...args] = throughNpm
      ? ['npm', 'start', '--ignore-scripts', '--no-update-notifier']
      : [process.execPath, '--import', 'tsx', 'scripts/start.ts'];
    this.#child = spawn(command, args, {
      env: { ...process.env, MONGODB_URI: '', HOST: '', API_TOKEN: '', PORT: '0', ...env },
      stdio: ['ignore', 'pipe', 'pipe'],
      detached: true,
    });
    for (const stream of [this.#child.stdout!, this.#child.stderr!]) {
      stream.setEncoding('utf8').on('data', (text: string) => {
        this.output += text;
        this.#events.emit('change');
      });
    }
    // Unlike 'exit', this waits for every process that holds the pipes, and so for mongod too.
    this.exited = once(this.#child, 'close').then(([code]) => {
      this.#ended = true;
      this.#events.emit('change');
      return code;
    });
  }

  /** Resolves with the first group of `pattern`, once the server has printed it. */
  async printed(pattern: RegExp): Promise<string> {
    for (;;) {
      const match = pattern.exec(this.output);
      if (match) return match[1]!;
      if (this.#ended) throw new Error(`The server ended before it printed ${pattern}:\n${this.output}`);
      await once(this.#events, 'change');
    }
  }

  url() {
    return this.printed(/Ready at (\S+)\n/);
  }

  /** Ctrl-C, which a terminal sends to the whole group. */
  stop() {
    if (this.#child.exitCode === null && this.#child.signalCode === null) process.kill(-this.#child.pid!, 'SIGINT');
    return this.exited;
  }

  /** Signals the first process alone. */
  async kill(signal: NodeJS.Signals) {
    this.#child.kill(signal);
    await once(this.#child, 'exit');
  }
}

export async function post(
  url: string,
  query: string,
  variables?: object,
  headers?: Record<string, string>,
): Promise<any> {
  const response = await fetch(`${url}/graphql`, {
    method: 'POST',
    headers: { 'content-type': 'application/json', ...headers },
    body: JSON.stringify({ query, variables }),
  });
  return { status: response.status, ...((await response.json()) as object) };
}
