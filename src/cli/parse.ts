import { parseArgs } from 'node:util';
import { checkOptions, describe } from '../base/checks';
import { toError } from '../base/errors';
import type { Command } from './command';
import { UsageError } from './errors';
import { COMMON_OPTIONS, Options } from './options';

type Request =
  | { kind: 'version' }
  | { kind: 'help'; commands: Command[] }
  | { kind: 'run'; command: Command; args: string[]; options: Options };

/** Also after a prefix, such as `MONGODB_URI=`. A JSON payload may hold one. */
const CONNECTION_STRING = /^[^{["]*mongodb(\+srv)?:\/\//i;

export function parse(argv: string[], commands: Command[]): Request {
  const { words, given } = tokenize(argv, commands);
  const values = [...words, ...given.flatMap(([name, value]) => (name === 'uri' ? [] : [name, value ?? '']))];
  // Any other message would quote it, with its password.
  if (values.some((value) => CONNECTION_STRING.test(value)))
    throw new UsageError('A connection string belongs in --uri, or in the variable MONGODB_URI.');
  if (given.some(([name]) => name === 'version')) return { kind: 'version' };

  const wantsHelp = words[0] === 'help' || given.some(([name]) => name === 'help');
  const [first, second] = words[0] === 'help' ? words.slice(1) : words;
  if (first === undefined) return { kind: 'help', commands };
  checkKnown('the commands', first, [...new Set(commands.map(({ name }) => name.split(' ')[0]!))]);
  let found = commands.filter(({ name }) => name.split(' ')[0] === first);
  if (found[0]!.name !== first) {
    const verbs = found.map(({ name }) => name.split(' ')[1]!);
    if (second === undefined && wantsHelp) return { kind: 'help', commands: found };
    if (second === undefined) throw new UsageError(`${first} needs one of: ${verbs.join(', ')}.`);
    checkKnown(`the commands of ${first}`, second, verbs);
    found = found.filter(({ name }) => name === `${first} ${second}`);
  }
  if (wantsHelp) return { kind: 'help', commands: found };

  const command = found[0]!;
  const options = checkGiven(command, given);
  return { kind: 'run', command, args: checkArgs(command, words.slice(command.name.split(' ').length)), options };
}

type Given = [name: string, value: string | undefined];

function tokenize(args: string[], commands: Command[]): { words: string[]; given: Given[] } {
  const specs = [COMMON_OPTIONS, ...commands.map(({ options }) => options ?? {})].flatMap((each) =>
    Object.entries(each),
  );
  const { tokens } = parseArgs({
    ...{ args, strict: false, allowPositionals: true },
    tokens: true,
    options: {
      ...Object.fromEntries(specs.map(([name, { value }]) => [name, { type: value ? 'string' : 'boolean' } as const])),
      help: { type: 'boolean', short: 'h' },
      version: { type: 'boolean', short: 'v' },
    },
  });
  const words: string[] = [];
  const given: Given[] = [];
  for (const token of tokens) {
    if (token.kind === 'positional') words.push(token.value);
    if (token.kind !== 'option') continue;
    if (/^-\d/.test(token.rawName)) throw new UsageError('Put -- before an argument that starts with a dash.');
    const tookAnOption = !token.inlineValue && token.value?.startsWith('--');
    given.push([token.name, tookAnOption ? undefined : token.value]);
  }
  return { words, given };
}

function checkGiven(command: Command, given: Given[]): Options {
  const specs = { ...command.options, ...COMMON_OPTIONS };
  const values = new Map<string, string | true>();
  for (const [name, value] of given) {
    checkKnown(`the options of ${command.name}`, name, Object.keys(specs));
    const wanted = specs[name]!.value;
    // An unset variable of a shell must not widen a filter, or choose another database.
    if (wanted && !value) throw new UsageError(`--${name} has no value. Write --${name} ${wanted}.`);
    if (!wanted && value !== undefined)
      throw new UsageError(`--${name} takes no value. Write it alone, or leave it out.`);
    if (values.has(name)) throw new UsageError(`--${name} is given twice. Give it once.`);
    values.set(name, value ?? true);
  }
  return new Options(values);
}

function checkArgs({ name, args: wanted = [] }: Command, args: string[]): string[] {
  const usage = `Write: ${[name, ...wanted].join(' ')}`;
  const missing = wanted[args.length];
  if (missing && !missing.startsWith('[')) throw new UsageError(`${missing} is missing. ${usage}`);
  if (args.length > wanted.length) {
    const quote = wanted.length > 0 ? ', with quotes around anything that has a space or a *' : '';
    throw new UsageError(`${describe(args[wanted.length])} is one argument too many. ${usage}${quote}`);
  }
  if (args.includes('')) throw new UsageError(`${wanted[args.indexOf('')]} is empty. ${usage}`);
  return args;
}

function checkKnown(what: string, word: string, known: string[]): void {
  try {
    checkOptions(what, { [word]: true }, known);
  } catch (error) {
    throw new UsageError(toError(error).message);
  }
}
