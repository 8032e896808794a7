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
