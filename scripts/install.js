// Installs the dependencies of the given folders (default: the project) when they are missing or older than the lock
// file. It is JavaScript because it runs before anything that could compile TypeScript is installed.
import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';

/** @type {(path: string) => number} */
const modified = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

for (const folder of process.argv.length > 2 ? process.argv.slice(2) : ['.']) {
  const installed = modified(join(folder, 'node_modules', '.package-lock.json'));
  if (installed > 0 && installed + 1000 >= modified(join(folder, 'package-lock.json'))) continue;

  console.log(`Installing dependencies in ${folder}`);
  // No dependency needs its install script, and only the commands that use dist/ should wait for a build.
  const command = 'npm ci --include=dev --ignore-scripts --no-audit --no-fund --no-update-notifier';
  const { status } = spawnSync(command, { cwd: folder, stdio: 'inherit', shell: true });
  if (status !== 0) process.exit(status ?? 1);
}
