import type { Application, OpenOptions } from './application';
import type { Options, OptionSpec } from './options';
import type { Target } from './target';
import type { Terminal } from './terminal';

export const PROGRAM = 'graphql-mongodb-events';

export interface Context {
  args: string[];
  options: Options;
  terminal: Terminal;
  /** Connects to the server. */
  connect: () => Promise<Target>;
  /** Connects, and fails unless the channel is there. */
  open: (options?: Pick<OpenOptions, 'maySetUp'>) => Promise<Application>;
  /** Makes Ctrl-C abort this signal, in place of ending the process. So does a closed output. */
  interruption: () => AbortSignal;
}

export interface Command {
  /** One word, or a group's and its own. */
  name: string;
  /** An optional one is in brackets. */
  args?: string[];
  summary: string;
  options?: Record<string, OptionSpec>;
  /** What follows the command's name. */
  examples: string[];
  /** Resolves with the exit code, if that is not 0. */
  run(context: Context): Promise<number | void>;
}
