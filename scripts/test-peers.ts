// `npm run test:peers`: the tests of the frameworks, on the oldest versions in docs/reference/compatibility.md.
// They run in a copy of the project, so that this one's dependencies stay as the lock files have them.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const IN_BOTH = ['@apollo/server@5.0.0', 'graphql-ws@6.0.8', 'ws@8.5.0'];
const OLDEST: Record<string, string[]> = {
  '.': [...IN_BOTH, 'graphql-subscriptions@3.0.0'],
  'test/compat': [
    ...IN_BOTH,
    ...['@apollo/client@4.0.0', '@urql/core@6.0.0', 'graphql-sse@2.5.2', 'graphql-yoga@5.0.0', 'mercurius@16.2.0'],
    ...['@nestjs/common@11.0.0', '@nestjs/core@11.0.0', '@nestjs/platform-express@11.0.0'],
    ...['@nestjs/graphql@13.2.0', '@nestjs/apollo@13.2.0', 'type-graphql@2.0.0-rc.3'],
    ...['graphql-subscriptions@2.0.0', 'graphql-subscriptions-3@npm:graphql-subscriptions@3.0.0'],
    ...['graphql-ws-5@npm:graphql-ws@5.16.0', 'graphql-17@npm:graphql@17.0.0'],
  ],
};

const copy = mkdtempSync(join(tmpdir(), 'peers-'));
const npm = (folder: string, ...args: string[]): unknown =>
  execFileSync('npm', args, { cwd: join(copy, folder), stdio: 'inherit' });

try {
  const files = execFileSync('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard']).toString();
  for (const file of files.split('\0')) if (file && existsSync(file)) cpSync(file, join(copy, file));
  for (const [folder, packages] of Object.entries(OLDEST)) {
    const quietly = ['--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error'];
    npm(folder, 'install', '--save-dev', '--save-exact', '--legacy-peer-deps', ...quietly, ...packages);
  }
  npm('.', 'test', '--', 'test/graphql', 'test/client', 'test/example-server/server');
  npm('.', 'run', 'test:compat', '--', 'frameworks', 'resume', 'retry-link', 'drivers', 'graphql-17');
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
} finally {
  rmSync(copy, { recursive: true, force: true });
}
