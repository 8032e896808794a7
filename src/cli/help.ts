import { type Command, PROGRAM } from './command';
import { COMMON_OPTIONS, type OptionSpec } from './options';
import { columns } from './table';

const MAX_EXAMPLES = 6;

/** The page of one command, or a list of several. */
export function help(commands: Command[]): string[] {
  const [only] = commands.length === 1 ? commands : [];
  const examples = only
    ? only.examples.map((example) => `${only.name} ${example}`)
    : commands.slice(0, MAX_EXAMPLES).map(({ name, examples }) => `${name} ${examples[0]}`);
  return [
    `Usage: ${PROGRAM} ${only ? usageOf(only) : 'COMMAND'} [options]`,
    ...(only
      ? ['', `${only.summary}.`]
      : section('Commands', columns(commands.map((command) => [usageOf(command), command.summary])))),
    ...section('Options', optionLines({ ...only?.options, ...COMMON_OPTIONS })),
    ...section(
      'Examples',
      examples.map((example) => `${PROGRAM} ${example}`.trimEnd()),
    ),
  ];
}

function usageOf({ name, args = [] }: Command): string {
  return [name, ...args].join(' ');
}

function optionLines(options: Record<string, OptionSpec>): string[] {
  return columns(Object.entries(options).map(([name, { value = '', help }]) => [`--${name} ${value}`, help]));
}

function section(title: string, lines: string[]): string[] {
  return ['', `${title}:`, ...lines.map((line) => `  ${line}`)];
}
