import { createRequire } from 'node:module';
import { isOurError, toError } from '../base/errors';
import { setTimeout } from '../base/timers';
import { Application } from './application';
import { type Command, type Context, PROGRAM } from './command';
import { UsageError } from './errors';
import { bindings } from './commands/bindings';
import { dashboard } from './commands/dashboard';
import { doctor } from './commands/doctor';
import { importAgenda } from './commands/import';
import { jobs } from './commands/jobs';
import { preview } from './commands/preview';
import { publish } from './commands/publish';
import { queues } from './commands/queues';
import { schedules } from './commands/schedules';
import { stats } from './commands/stats';
import { tail } from './commands/tail';
import { help } from './help';
import type { Options } from './options';
import { parse } from './parse';
import { Target } from './target';
import { Terminal } from './terminal';

const COMMANDS = [
  doctor,
  stats,
  tail,
  publish,
  preview,
  dashboard,
  ...schedules,
  ...jobs,
  ...queues,
  ...bindings,
  importAgenda,
];

/** Resolves with the exit code: 1 for a failure, and 2 for a wrong command line. */
export async function run(argv: string[]): Promise<number> {
  const terminal = new Terminal();
  try {
    const code = await answer(argv, terminal);
    if (terminal.failure && terminal.failure.code !== 'EPIPE') throw terminal.failure;
    return code ?? 0;
  } catch (error) {
    terminal.note(`Error: ${toError(error).message}`);
    if (error instanceof UsageError) terminal.note(`See ${PROGRAM} --help.`);
    return error instanceof UsageError || (isOurError(error) && error.code === 'INVALID_ARGUMENT') ? 2 : 1;
  } finally {
    await terminal.flush();
  }
}

function answer(argv: string[], terminal: Terminal): Promise<number | void> {
  const request = parse(argv, COMMANDS);
  if (request.kind === 'run') return execute(request.command, request.args, request.options, terminal);
  if (request.kind === 'help') return terminal.print(help(request.commands));
  return terminal.print([(createRequire(import.meta.url)(`${PROGRAM}/package.json`) as { version: string }).version]);
}

const ECHO_MS = 500;

async function execute(command: Command, args: string[], options: Options, terminal: Terminal): Promise<number | void> {
  let target: Target | undefined;
  let application: Application | undefined;
  let interrupted: AbortSignal | undefined;
  const connect = (): Promise<Target> => (target = new Target(options)).connect();
  const context: Context = {
    ...{ args, options, terminal, connect },
    open: async (how) =>
      (application = await Application.open(await connect(), terminal, { ...how, name: options.text('name') })),
    interruption: () => (interrupted ??= interruption(terminal)),
  };
  terminal.wantsJson = options.has('json');
  try {
    return await command.run(context);
  } catch (error) {
    throw target?.explain(error) ?? error;
  } finally {
    await application?.pubsub.close();
    await target?.close();
  }
}

function interruption(terminal: Terminal): AbortSignal {
  const interrupted = new AbortController();
  const abort = (): void => interrupted.abort();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(signal, abort);
    // A later Ctrl-C ends a process that is stuck. Under npx, the first can arrive twice.
    process.once(signal, () => setTimeout(() => process.off(signal, abort), ECHO_MS).unref());
  }
  terminal.closed.addEventListener('abort', abort);
  return interrupted.signal;
}
