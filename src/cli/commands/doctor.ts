import type { Command } from '../command';
import { examine } from '../doctor/examine';
import { fault, type Finding } from '../doctor/finding';
import { Failure } from '../errors';
import { count } from '../text';

const DEFAULT_LATE_SECONDS = 60;

export const doctor: Command = {
  name: 'doctor',
  summary: 'Check the server and the application, and say how to fix what is wrong',
  options: {
    late: { value: 'SECONDS', help: `Work is overdue after so long. Default: ${DEFAULT_LATE_SECONDS}` },
    probe: { help: 'Send a message over each transport, in a collection that is made and dropped for it' },
    strict: { help: 'Exit with 1 on a warning too' },
  },
  examples: ['--uri mongodb://127.0.0.1:27017/shop', '--probe', '--late 300 --strict --json'],

  async run({ options, terminal, connect, interruption }) {
    const lateMs = (options.integer('late', 0, 10 ** 9) ?? DEFAULT_LATE_SECONDS) * 1000;
    const findings = await connect().then(
      (target) => examine(target, { lateMs, probe: options.has('probe') ? interruption : undefined }),
      (error: unknown): Finding[] => {
        if (error instanceof Failure) return [{ check: 'server', ...fault(error.problem, error.fix) }];
        throw error;
      },
    );
    const [faults, warnings] = ['fault', 'warning'].map(
      (level) => findings.filter((each) => each.level === level).length,
    ) as [number, number];
    const ok = faults === 0 && (warnings === 0 || !options.has('strict'));
    await terminal.show({ ok, faults, warnings, findings }, () => [
      ...findings.flatMap(linesOf),
      '',
      `${count(faults, 'fault')}, ${count(warnings, 'warning')}.`,
    ]);
    return ok ? 0 : 1;
  },
};

function linesOf({ level, check, message, fix }: Finding): string[] {
  const head = `${(level === 'fault' ? 'FAULT' : level).padEnd(9)}${check.padEnd(15)}`;
  return [head + message, ...(fix ? [`${' '.repeat(head.length)}Fix: ${fix}`] : [])];
}
