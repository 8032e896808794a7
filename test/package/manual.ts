// Follows the README and the getting-started page as they are printed. Only ports, paths and the database are replaced.
import assert from 'node:assert/strict';
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readFile, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import { createClient } from 'graphql-ws';
import { WebSocket } from 'ws';
import { freePort } from '../../scripts/ports';

const TIMEOUT_MS = 300_000;

/** `app` has the packages that the README names. */
export async function runReadme(app: string, uri: string): Promise<void> {
  const port = await freePort();
  const code = /```ts\n([^]*?)```/.exec(await readFile('README.md', 'utf8'))![1]!;
  await writeFile(join(app, 'readme.mjs'), code.replaceAll('4000', `${port}`));
  const env = { ...process.env, MONGODB_URI: uri };
  const server = spawn(process.execPath, ['readme.mjs'], { cwd: app, env, stdio: 'inherit', timeout: TIMEOUT_MS });
  const client = createClient({
    url: `ws://127.0.0.1:${port}`,
    webSocketImpl: WebSocket,
    retryAttempts: Infinity,
    shouldRetry: () => isRunning(server),
    retryWait: () => new Promise((resolve) => setTimeout(resolve, 100)),
  });
  try {
    const results = [];
    for await (const result of client.iterate({ query: 'subscription { news }' }))
      if (results.push(result) === 2) break;
    assert.deepEqual(results, Array(2).fill({ data: { news: 'Tick' } }));
  } finally {
    server.kill();
    await client.dispose();
  }
}

/**
 * A `js` block is saved under the name that the text before it gives, and an `sh` block is run. A `text` block is what
 * the client prints next, or the server if there is no client yet.
 */
export async function followGettingStarted(parent: string, tarball: string, uri: string): Promise<void> {
  const page = (await readFile('docs/getting-started.md', 'utf8'))
    .replaceAll('4000', `${await freePort()}`)
    .replaceAll('mongodb://127.0.0.1:27017/newsroom', uri)
    .replaceAll(`/path/to/${basename(tarball)}`, tarball);
  const shell = new Shell(await mkdtemp(join(parent, 'getting-started-')));
  const programs = new Map<string, Program>();
  const expected: string[] = [];
  try {
    for (const [, text, language, code] of page.matchAll(/([^]*?)```(\w+)\n([^]*?)```/g)) {
      const lines = code!.trim().split('\n');
      if (text!.includes('press Ctrl-C')) await programs.get('server')!.interrupt();
      if (language === 'js') await writeFile(join(shell.cwd, /Save this as `(.+?)`/.exec(text!)![1]!), code!);
      for (const line of language === 'sh' ? lines : []) {
        const name = /^node (\w+)\.mjs$/.exec(line)?.[1];
        if (name) programs.set(name, new Program(shell.start(line)));
        else await shell.run(line);
      }
      for (const line of language === 'text' ? lines : []) {
        await (programs.get('client') ?? programs.get('server'))!.prints(line);
        expected.push(line);
      }
    }
    assert.deepEqual(expected.slice(1), ['Tick', 'Hello', 'Published while you were away', 'Tick']);
  } finally {
    for (const { child } of programs.values()) child.kill('SIGKILL');
  }
}

const isRunning = (child: ChildProcess): boolean => child.exitCode === null && child.signalCode === null;

/** Keeps the folder and the variables from one command to the next. */
class Shell {
  readonly #env: NodeJS.ProcessEnv = { ...process.env, npm_config_audit: 'false', npm_config_prefer_offline: 'true' };

  constructor(public cwd: string) {}

  start(command: string): ChildProcess {
    const options = { cwd: this.cwd, env: this.#env, timeout: TIMEOUT_MS };
    return spawn('sh', ['-c', `exec ${command}`], { ...options, stdio: ['ignore', 'pipe', 'inherit'] });
  }

  async run(command: string): Promise<void> {
    const folder = /^cd (\w+)$/.exec(command)?.[1];
    const [, name, value] = /^export (\w+)='(.*)'$/.exec(command) ?? [];
    if (folder) this.cwd = join(this.cwd, folder);
    else if (name) this.#env[name] = value;
    else {
      const child = this.start(command);
      child.stdout!.resume();
      assert.deepEqual(await once(child, 'close'), [0, null], command);
    }
  }
}

class Program {
  readonly #lines: AsyncIterator<string, undefined>;

  constructor(readonly child: ChildProcess) {
    this.#lines = createInterface(child.stdout!)[Symbol.asyncIterator]();
  }

  /** The cron's ticks may come in between, but nothing else may. */
  async prints(expected: string): Promise<void> {
    let line: string | undefined;
    do line = (await this.#lines.next()).value;
    while (line === 'Tick' && expected !== 'Tick');
    assert.equal(line, expected);
  }

  async interrupt(): Promise<void> {
    this.child.kill('SIGINT');
    assert.deepEqual(await once(this.child, 'exit'), [null, 'SIGINT']);
  }
}
