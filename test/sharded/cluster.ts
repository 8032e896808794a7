import { dirname, join } from 'node:path';
import { CONDA_VERSION, findOtherMongod } from '../../scripts/mongod/binary';
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { Mongod } from '../../scripts/mongod/server';

/**
 * Two routers and two shards. The first shard has three members, is started with `shardArgs`, and holds the databases
 * that `place` is given.
 */
export async function startCluster(shardArgs: string[] = []) {
  const binary = await findOtherMongod(CONDA_VERSION);
  const args = ['--shardsvr', '--setParameter', 'periodicNoopIntervalSecs=1'];
  const sets = await Promise.all([
    ReplicaSet.start(1, { binary, name: 'config', args: ['--configsvr'] }),
    ReplicaSet.start(3, { binary, name: 'busy', args: [...args, ...shardArgs] }),
    ReplicaSet.start(1, { binary, name: 'idle', args }),
  ]);
  const [config, ...shards] = sets;
  const router = { binary: join(dirname(binary), 'mongos'), args: ['--configdb', `config/${config.hosts}`] };
  const routers = await Promise.all([Mongod.start(router), Mongod.start(router)]);
  for (const { name, hosts } of shards) await routers[0].command({ addShard: `${name}/${hosts}` });
  return {
    uri: `mongodb://${routers.map(({ host }) => host).join(',')}/?appName=test`,
    shard: shards[0],
    routers,
    place: (name: string, primaryShard = 'busy') => routers[0].command({ enableSharding: name, primaryShard }),
    stop: () => Promise.all([...routers, ...sets].map((each) => each.stop())),
  };
}
