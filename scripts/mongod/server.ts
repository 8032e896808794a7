import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import { type Document, MongoClient } from 'mongodb';
import { freePort } from '../ports';
import { findMongod } from './binary';

export interface MongodOptions {
  /** Where the data is kept. By default a new folder in `MONGOD_TMPDIR` or the system's, which `stop` removes. */
  dataPath?: string;
  /** By default a free one. The members of a replica set count up from it. */
  port?: number;
  /** Further arguments for mongod. */
  args?: string[];
  /** By default what `findMongod` gives. It may be a mongos. */
  binary?: string;
}

/** One mongod on a loopback port, as a child of this process. */
export class Mongod {
  #child: ChildProcess | undefined;

  private constructor(
    readonly port: number,
    private readonly dataPath: string,
    private readonly options: MongodOptions,
  ) {}

  static async start(options: MongodOptions = {}): Promise<Mongod> {
    const dataPath = options.dataPath ?? (await mkdtemp(join(process.env.MONGOD_TMPDIR ?? tmpdir(), 'mongod-')));
    await mkdir(dataPath, { recursive: true });
    const server = new Mongod(options.port ?? (await freePort()), dataPath, options);
    await server.restart();
    return server;
  }

  get host(): string {
    return `127.0.0.1:${this.port}`;
  }

  get uri(): string {
    return `mongodb://${this.host}/?directConnection=true`;
  }

  /** Starts the process on the same port and data, and resolves when it accepts connections. */
  async restart(): Promise<void> {
    await this.kill('SIGTERM');
    const binary = this.options.binary ?? (await findMongod());
    const args = ['--port', `${this.port}`, '--bind_ip', '127.0.0.1', '--quiet'];
    if (process.platform !== 'win32') args.push('--nounixsocket');
    if (basename(binary) !== 'mongos') {
      // Without the parameter, a replica set member waits 15 s before it shuts down.
      args.push('--dbpath', this.dataPath, '--setParameter', 'shutdownTimeoutMillisForSignaledShutdown=0');
    }
    // In a process group of its own, so that Ctrl-C reaches the parent alone, which still needs it to shut down.
    const child = spawn(binary, [...args, ...(this.options.args ?? [])], {
      stdio: ['ignore', 'pipe', 'inherit'],
      detached: true,
    });
    this.#child = child;
    const killOnExit = (): void => void child.kill('SIGKILL');
    process.once('exit', killOnExit);
    child.once('exit', () => process.off('exit', killOnExit));

    await new Promise<void>((resolve, reject) => {
      const problems: string[] = [];
      const log = createInterface({ input: child.stdout }).on('line', (line) => {
        if (/"s":"[EF]"/.test(line)) problems.push(line);
        if (!line.includes('Waiting for connections')) return;
        log.close();
        child.stdout.resume();
        resolve();
      });
      child.once('error', reject);
      child.once('close', (code) => reject(new Error(`mongod exited with code ${code}.\n${problems.join('\n')}`)));
    });
  }

  /** Ends the process and keeps its data. */
  async kill(signal: 'SIGKILL' | 'SIGTERM' = 'SIGKILL'): Promise<void> {
    const child = this.#child;
    if (!child || child.exitCode !== null || child.signalCode !== null) return;
    child.kill(signal);
    await once(child, 'exit');
  }

  /** Runs one command on the admin database of this very server. */
  async command(command: Document): Promise<Document> {
    const client = new MongoClient(this.uri, { serverSelectionTimeoutMS: 2000 });
    try {
      return await client.db('admin').command(command);
    } finally {
      await client.close();
    }
  }

  async stop(): Promise<void> {
    if (this.options.dataPath) return this.kill('SIGTERM');
    await this.kill();
    await rm(this.dataPath, { recursive: true, force: true });
  }
}
