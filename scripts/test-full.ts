// `npm run test:full -- [parts]`: what takes too long for every change, by default all of it.
import { spawnSync } from 'node:child_process';

interface Part {
  /** Arguments for npm. */
  npm: string[];
  /** A major version, which is fetched from npm. */
  node?: number;
  /** One of test/support/drivers.cjs. */
  driver?: string;
}

const suiteOn = (server: string): string[] => ['run', 'test:servers', '--', server];

/** One run of the suite tries a server, a driver and a Node together, since their faults seldom depend on each other. */
const PARTS: Record<string, Part> = {
  soak: { npm: ['run', 'test:soak'] },
  sharded: { npm: ['run', 'test:sharded'] },
  'sharded-6.19': { npm: ['run', 'test:sharded', '--', '-t', 'change-stream|router'], driver: 'mongodb-6.19' },
  'relay-6.0': { npm: ['run', 'test:sharded', '--', 'test/soak/relay', '-t', 'a relay'], driver: 'mongodb-6.0' },
  'server-8.0': { npm: suiteOn('8.0.23'), node: 24 },
  'server-7.0': { npm: suiteOn('7.0.34'), node: 22 },
  'server-6.0': { npm: suiteOn('6.0.27'), node: 26, driver: 'mongodb-6' },
  'server-5.0': { npm: suiteOn('5.0.4'), driver: 'mongodb-6.19' },
  'mongoose-8.0': { npm: ['run', 'test:driver'], driver: 'mongoose-8.0' },
  'mongoose-9': { npm: ['run', 'test:driver'], driver: 'mongoose-9' },
  'oldest-peers': { npm: ['run', 'test:peers'] },
  bench: { npm: ['run', 'bench', '--', '--quick'] },
};

function passes({ npm, node, driver }: Part): boolean {
  const args = node ? ['exec', '--yes', `--package=node@${node}`, '--', 'npm', ...npm] : npm;
  return spawnSync('npm', args, { env: { ...process.env, TEST_DRIVER: driver }, stdio: 'inherit' }).status === 0;
}

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS);
const unknown = names.find((name) => !Object.hasOwn(PARTS, name));
if (unknown) {
  console.error(`There is no part "${unknown}". Name any of: ${Object.keys(PARTS).join(', ')}.`);
  process.exit(1);
}

const outcomes = names.map((name) => {
  console.log(`\n== ${name}`);
  const startedAt = Date.now();
  return { name, passed: passes(PARTS[name]!), seconds: Math.round((Date.now() - startedAt) / 1000) };
});
console.table(outcomes);
process.exitCode = outcomes.every(({ passed }) => passed) ? 0 : 1;
