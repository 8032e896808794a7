import { spawnSync } from 'node:child_process';

it.each([
  ['the type tests', 'test/compat/types'],
  ['the servers and tests of this folder', 'test/compat'],
])(
  'compiles %s',
  (_, project) => {
    const { status, stdout } = spawnSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', project]);

    expect({ status, errors: stdout.toString() }).toEqual({ status: 0, errors: '' });
  },
  180_000,
);

it('blames a wrong payload, and not its topic', () => {
  const tsc = ['node_modules/typescript/bin/tsc', '-p', 'test/compat/type-errors'];
  const errors = spawnSync(process.execPath, tsc)
    .stdout.toString()
    .split(/^test\S+ error /m)
    .slice(1);

  expect(errors).toEqual(Array(4).fill(expect.stringContaining("Type 'number' is not assignable to type 'string'")));
  expect(errors.join()).not.toMatch(/never|overload/);
}, 180_000);
