import { parseArgs } from 'node:util';
import { soakChanges } from './changes';
import { type SoakOptions, startSoakSet } from './faults';
import { soakFlow } from './flow';
import { soakJobs } from './jobs';
import { soakMessages } from './messages';
import { soakMisbehaving } from './misbehaving';
import { soakSchedules } from './schedules';
import { soakSockets } from './sockets';

const SOAKS: Record<string, (options: SoakOptions) => Promise<object>> = {
  messages: soakMessages,
  schedules: soakSchedules,
  jobs: soakJobs,
  flow: soakFlow,
  sockets: soakSockets,
  changes: soakChanges,
  misbehaving: soakMisbehaving,
};
const MUST_BE_ZERO = [
  'lost',
  'repeated',
  'reordered',
  'gaps',
  'early',
  'doubled',
  'stale',
  'ended',
  'blamed',
  'crashed',
  'overlapped',
  'exceeded',
  'revived',
  'heldUp',
  'uncommitted',
];

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { minutes: { type: 'string', default: '1' }, seed: { type: 'string' }, verbose: { type: 'boolean' } },
});
const names = positionals.length > 0 ? positionals : Object.keys(SOAKS);
const seed = Number(values.seed ?? Math.floor(Math.random() * 1e6));
const durationMs = Number(values.minutes) * 60_000;
if (!names.every((name) => Object.hasOwn(SOAKS, name)) || !(durationMs >= 0) || !Number.isInteger(seed)) {
  console.error(
    'Usage: npm run soak -- [messages] [schedules] [jobs] [flow] [sockets] [changes] [misbehaving] [--minutes N] [--seed N] [--verbose]',
  );
  process.exit(2);
}

// The exit handlers end the servers and the children.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(130));

for (const name of names) {
  console.log(`${name}: ${values.minutes} min of faults, seed ${seed}`);
  const set = await startSoakSet();
  try {
    const counts = Object.entries(
      await SOAKS[name]!({ set, seed, durationMs, log: values.verbose ? console.log : undefined }),
    );
    console.log(`  ${counts.map(([what, count]) => `${what} ${count}`).join(', ')}`);
    if (counts.some(([what, count]) => MUST_BE_ZERO.includes(what) && count !== 0)) process.exitCode = 1;
  } finally {
    await set.stop();
  }
}
