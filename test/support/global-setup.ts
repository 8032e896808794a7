import { findMongod } from '../../scripts/mongod/binary';
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { Mongod } from '../../scripts/mongod/server';

export default async function setUp() {
  // The tests must never reach the database that a developer has set for `npm start`.
  delete process.env.MONGODB_URI;
  await findMongod();
  const args = ['--setParameter', 'enableTestCommands=1', '--setParameter', 'ttlMonitorSleepSecs=1'];
  const [standalone, replicaSet] = await Promise.all([Mongod.start({ args }), ReplicaSet.start(1, { args })]);
  process.env.TEST_STANDALONE_URI = standalone.uri;
  process.env.TEST_REPLICA_SET_URI = replicaSet.uri;
  Object.assign(globalThis, { testServers: [standalone, replicaSet] });
}
