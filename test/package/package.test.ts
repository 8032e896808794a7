// Installs the package as a user does, outside the checkout. It needs the npm registry and git.
import assert from 'node:assert/strict';
import { execFile, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { copyFile, cp, mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { after, before, test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { devDependencies, name, version } from '../../package.json';
import { Mongod } from '../../scripts/mongod/server';
import { followGettingStarted, runReadme } from './manual';
import { testNestApplication } from './nest-application';

const folder = await mkdtemp(join(tmpdir(), 'package-'));
const tarball = join(folder, `${name}-${version}.tgz`);
const repository = join(folder, 'repository');
const server = await Mongod.start();

async function run(cwd: string, command: string, ...args: string[]) {
  try {
    return (await promisify(execFile)(command, args, { cwd, timeout: 600_000, maxBuffer: 1e8 })).stdout;
  } catch (error: any) {
    throw new Error(`${error.message}\n${error.stdout}`, { cause: error });
  }
}

const tool = (cwd: string, bin: string, ...args: string[]) => run(cwd, resolve('node_modules/.bin', bin), ...args);
const install = (app: string, ...packages: string[]) =>
  run(app, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...packages);

async function createApp(...packages: string[]) {
  const app = await mkdtemp(join(folder, 'app-'));
  await cp('test/package/app', app, { recursive: true });
  await writeFile(join(app, 'package.json'), '{ "private": true }');
  await install(app, ...packages);
  return app;
}

/** The program must also exit unaided. Resolves with the connection string of its database. */
async function assertRuns(app: string, program: string, ...args: string[]) {
  const uri = server.uri.replace('/?', `/${randomUUID()}?`);
  assert.equal(await run(app, process.execPath, program, uri, ...args), 'done\n');
  return uri;
}

async function assertCommandLineRuns(app: string, uri: string) {
  const npx = (...args: string[]) => run(app, 'npx', '--no', '--', name, ...args, '--uri', uri);
  assert.equal(await npx('--version'), `${version}\n`);
  assert.match(await npx('doctor', '--probe'), /A message has arrived[^]*\n0 faults/);
  assert.equal(JSON.parse(await npx('queues', 'list', '--json'))[0].name, 'sums');

  const child = spawn(join(app, 'node_modules/.bin', name), ['dashboard', '--uri', uri], { timeout: 90_000 });
  try {
    const { value: url } = await createInterface(child.stdout)[Symbol.asyncIterator]().next();
    assert.match(await (await fetch(url)).text(), /<script/);
  } finally {
    child.kill();
  }
}

before(async () => {
  await run('.', 'npm', 'pack', '--pack-destination', folder);
  // A repository of the files as they are now, committed or not.
  const files = (await run('.', 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard')).split('\0');
  await mkdir(repository);
  for (const file of files) if (file && existsSync(file)) await cp(file, join(repository, file));
  await run(repository, 'git', 'init');
  await run(repository, 'git', 'add', '.');
  await run(repository, 'git', '-c', 'user.name=test', '-c', 'user.email=test@example.com', 'commit', '-m', 'Snapshot');
});

after(async () => {
  await server.stop();
  await rm(folder, { recursive: true, force: true });
});

for (const [source, spec, driver] of [
  ['npm pack', tarball, 'mongodb@6.0.0'],
  ['npm pack', tarball, 'mongodb@7'],
  ['a git URL', `git+${pathToFileURL(repository).href}`, 'mongodb@7'],
] as const) {
  void test(`runs by import and by require, from ${source}, with only ${driver} beside it, and by npx`, async () => {
    const app = await createApp(spec, driver);

    assert.equal(existsSync(join(app, 'node_modules/graphql')), false);
    assert.equal(existsSync(join(app, 'node_modules/@opentelemetry')), false);
    assert.equal(existsSync(join(app, 'node_modules/@nestjs')), false);
    await assertRuns(app, 'main.mjs');
    await assertCommandLineRuns(app, await assertRuns(app, 'main.cjs'));

    await assertRuns(app, 'memory.mjs');

    await install(app, driver === 'mongodb@7' ? '@opentelemetry/api@1' : '@opentelemetry/api@1.3.0');
    await assertRuns(app, 'opentelemetry.mjs');

    // No other entry point may load /memory, or what that depends on.
    for (const path of ['mingo', `${name}/dist/memory.mjs`, `${name}/dist/memory.cjs`])
      await rm(join(app, 'node_modules', path), { recursive: true });
    for (const program of ['main.mjs', 'main.cjs', 'opentelemetry.mjs']) await assertRuns(app, program);
  });
}

for (const graphql of ['graphql@16.3.0', 'graphql@17']) {
  void test(`offers the ready-made schema and resumes with ${graphql}, also across the two builds`, async () => {
    const app = await createApp(tarball, 'mongodb@7', graphql, 'graphql-ws@6', 'ws@8');

    await assertRuns(app, 'graphql.mjs');
    await assertRuns(app, 'resume.mjs');
  });
}

for (const nest of ['10.4.0', '11.0.0', '12']) {
  void test(`starts and stops in order with Nest ${nest}, by import and by require`, async () => {
    const app = await createApp(tarball, 'mongodb@7', `@nestjs/common@${nest}`, `@nestjs/core@${nest}`);

    for (const how of ['import', 'require']) await assertRuns(app, 'nestjs.cjs', how);
  });
}

void test('runs the Nest application of example-nest', async (t) => {
  const app = await mkdtemp(join(folder, 'nest-'));
  for (const path of ['package.json', 'tsconfig.json', 'src'])
    await cp(join('example-nest', path), join(app, path), { recursive: true });
  await install(app, `${name}@file:${tarball}`);
  await run(app, 'npm', 'run', 'build');

  await testNestApplication(t, app);
});

void test("runs the README's program, whose subscriber gets the scheduled event", async () => {
  const app = await createApp(tarball, 'mongodb@7', 'graphql@16', 'graphql-ws@6', 'ws@8', '@graphql-tools/schema@10');

  await runReadme(app, server.uri.replace('/?', '/readme?'));
});

void test('follows Getting started, up to a client that resumes through a restart', async () => {
  await followGettingStarted(folder, tarball, server.uri.replace('/?', '/newsroom?'));
});

void test('has types that compile in a CommonJS and in an ES module', async () => {
  const app = await createApp(
    tarball,
    'mongodb@7',
    '@opentelemetry/api@1',
    `@types/node@${devDependencies['@types/node']}`,
  );
  await copyFile(join(app, 'typed.cts'), join(app, 'typed.mts'));
  const options = ['--noEmit', '--strict', '--module', 'node16', '--types', 'node'];

  assert.equal(await tool(app, 'tsc', ...options, 'typed.cts', 'typed.mts'), '');
});

void test('lets a bundler find cron-parser, and keeps Nest and /memory out of a bundle of the root', async () => {
  const app = await createApp(tarball, 'mongodb@7');
  const stdin = { contents: `export * from '${name}';`, resolveDir: app };
  const options = { stdin, bundle: true, platform: 'node' as const, external: ['mongodb'], write: false };
  const inputs = Object.keys((await build({ ...options, metafile: true })).metafile.inputs).join('\n');

  assert.match(inputs, /node_modules\/cron-parser\//);
  assert.doesNotMatch(inputs, /nestjs|mingo/);
});

void test('satisfies publint', async () => {
  assert.match(await tool('.', 'publint', 'run', tarball, '--strict'), /All good/);
});

void test('satisfies Are the Types Wrong', async () => {
  assert.match(await tool('.', 'attw', tarball), /No problems found/);
});
