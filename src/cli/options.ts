import { describe } from '../base/checks';
import { UsageError } from './errors';

export interface OptionSpec {
  /** What its value is called in the help. Without it, the option is a flag. */
  value?: string;
  help: string;
}

export const COMMON_OPTIONS: Record<string, OptionSpec> = {
  uri: { value: 'URI', help: 'The connection string. Default: MONGODB_URI, else mongodb://127.0.0.1:27017' },
  db: { value: 'NAME', help: 'The database. Default: the one in the connection string' },
  channel: { value: 'NAME', help: "The application's channelName. Default: mubsub" },
  json: { help: 'Print JSON, for scripts' },
  help: { help: 'Show the options and examples of a command' },
};

/** The options that were given. */
export class Options {
  constructor(private readonly values: ReadonlyMap<string, string | true>) {}

  has(name: string): boolean {
    return this.values.has(name);
  }

  text(name: string): string | undefined {
    return this.values.get(name) as string | undefined;
  }

  integer(name: string, min: number, max = Number.MAX_SAFE_INTEGER): number | undefined {
    const text = this.text(name);
    if (text === undefined) return undefined;
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
    throw new UsageError(`--${name} is ${describe(text)}. Pass a whole number ${range}.`);
  }

  /** Those of `names` that were given. A filter refuses a field that is undefined. */
  pick(...names: string[]): Record<string, string> {
    return Object.fromEntries(names.filter((name) => this.has(name)).map((name) => [name, this.text(name)!]));
  }
}
