import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { findMongod } from '../../scripts/mongod/binary';
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { Mongod } from '../../scripts/mongod/server';

/** The files of one worker share its two servers. Workers do not, because a fail point holds for a whole server. */
export default async function setUp({ maxWorkers }: { maxWorkers: number }) {
  // The tests must never reach the database that a developer has set for `npm start`.
  delete process.env.MONGODB_URI;
  process.env.TEST_BUSY_FOLDER = mkdtempSync(join(tmpdir(), 'busy-'));
  await findMongod();
  const args = ['--setParameter', 'enableTestCommands=1', '--setParameter', 'ttlMonitorSleepSecs=1'];
  const pairs = await Promise.all(
    Array.from({ length: maxWorkers }, () => Promise.all([Mongod.start({ args }), ReplicaSet.start(1, { args })])),
  );
  process.env.TEST_SERVERS = JSON.stringify(pairs.map((pair) => pair.map(({ uri }) => uri)));
  process.env.TEST_SERVER_VERSION = (await pairs[0]![0].command({ buildInfo: 1 })).version;
  Object.assign(globalThis, { testServers: pairs.flat() });
}
