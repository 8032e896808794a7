import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { testRelayServerFaults, testRelayTakeovers } from '../relay/scenarios';
import { freshDb } from '../support/harness';

describe('a relay on three members', () => {
  let set: ReplicaSet;
  beforeAll(async () => void (set = await ReplicaSet.start(3)));
  afterAll(() => set.stop());
  const deploy = () => set.healthy().then(() => ({ set, uri: set.uri, db: freshDb(set.uri) }));

  testRelayTakeovers(deploy);
  testRelayServerFaults(deploy);
});
