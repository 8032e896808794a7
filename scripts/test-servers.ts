// `npm run test:servers -- [versions] [arguments for Jest]`: the suite on other versions of MongoDB, by default on all.
import { spawnSync } from 'node:child_process';
import { findOtherMongod, OTHER_VERSIONS } from './mongod/binary';

const jestArgs = process.argv.slice(2);
const named: string[] = [];
while (/^\d+(\.\d+)*$/.test(jestArgs[0] ?? '')) named.push(jestArgs.shift()!);

try {
  const binaries = new Map<string, string>();
  for (const version of named.length > 0 ? named : OTHER_VERSIONS) {
    binaries.set(version, await findOtherMongod(version));
  }
  for (const [version, MONGOD_BINARY] of binaries) {
    console.log(`MongoDB ${version}`);
    const env = { ...process.env, MONGOD_BINARY };
    const { status } = spawnSync('npm', ['test', '--silent', '--', ...jestArgs], { env, stdio: 'inherit' });
    if (status === 0) continue;
    console.error(`The tests failed on MongoDB ${version}.`);
    process.exitCode = 1;
  }
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
}
