import { mkdirSync, mkdtempSync, statfsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import { findMongod } from '../../scripts/mongod/binary';
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { Mongod } from '../../scripts/mongod/server';

const MEMORY_FOLDER = '/dev/shm';
const MEMORY_NEEDED = 12 * 2 ** 30;

/** The files of one worker share its two servers. Workers do not, because a fail point holds for a whole server. */
export default async function setUp({ maxWorkers }: { maxWorkers: number }) {
  // The tests must never reach the database that a developer has set for `npm start`.
  delete process.env.MONGODB_URI;
  if (process.env.TEST_DRIVER) {
    const hook = pathToFileURL(resolve('test/support/use-driver.mjs'));
    process.env.NODE_OPTIONS = `${process.env.NODE_OPTIONS ?? ''} --import=${hook.href}`;
  }
  // The servers then never wait for a disk.
  if (freeBytes(MEMORY_FOLDER) > MEMORY_NEEDED) process.env.MONGOD_TMPDIR ??= MEMORY_FOLDER;
  await Promise.all([findMongod(), buildChildren()]);
  const parameters = ['enableTestCommands=1', 'ttlMonitorSleepSecs=1', 'diagnosticDataCollectionEnabled=false'];
  const args = parameters.flatMap((parameter) => ['--setParameter', parameter]);
  const pairs = await Promise.all(
    Array.from({ length: maxWorkers }, () => Promise.all([Mongod.start({ args }), ReplicaSet.start(1, { args })])),
  );
  process.env.TEST_SERVERS = JSON.stringify(pairs.map((pair) => pair.map(({ uri }) => uri)));
  process.env.TEST_SERVER_VERSION = (await pairs[0]![0].command({ buildInfo: 1 })).version;
  Object.assign(globalThis, { testServers: pairs.flat() });
}

/** A bundle starts in a third of the time that the source takes. */
async function buildChildren() {
  mkdirSync('.data', { recursive: true });
  const outdir = (process.env.TEST_CHILDREN = mkdtempSync(join(resolve('.data'), 'children-')));
  const entryPoints = ['test/support/children/*.ts'];
  await build({
    entryPoints,
    outdir,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'node20',
    banner: { js: "const require = (await import('node:module')).createRequire(import.meta.url);" },
  });
}

function freeBytes(folder: string) {
  try {
    const { bavail, bsize } = statfsSync(folder);
    return bavail * bsize;
  } catch {
    return 0;
  }
}
