// The built /memory under each test runner. The runner must end unaided, and report no open handle.
import { execFile } from 'node:child_process';
import { resolve } from 'node:path';
import { promisify } from 'node:util';

const FOLDER = resolve('test/compat/runners');
const JEST_CONFIG = JSON.stringify({ testMatch: ['**/jest.spec.cjs'], transform: {}, testTimeout: 120_000 });
const RUNNERS = [
  ['Jest', [resolve('node_modules/jest/bin/jest.js'), '--config', JEST_CONFIG, '--detectOpenHandles'], /2 passed, 2/],
  [
    'Vitest',
    ['../node_modules/vitest/vitest.mjs', 'run', 'vitest.spec', '--no-cache', '--testTimeout=120000'],
    /2 passed \(2\)/,
  ],
  ['node:test', ['--test-reporter=tap', 'node.spec.mjs'], /# pass 2/],
] as const;

describe.each(RUNNERS)('under %s', (_, args, passed) => {
  it.each(['before', 'after'])('/memory works, with timers that are faked %s it is loaded', async (when) => {
    const env = { ...process.env, FAKES: when, NO_COLOR: '1', FORCE_COLOR: '0' };

    const { stdout, stderr } = await promisify(execFile)(process.execPath, args, {
      cwd: FOLDER,
      env,
      timeout: 170_000,
    });

    expect(stdout + stderr).toMatch(passed);
    expect(stdout + stderr).not.toMatch(/open handle|did not exit|prevents .* from exiting/);
  });
});
