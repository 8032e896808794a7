import { mkdir, writeFile } from 'node:fs/promises';
import { parseArgs } from 'node:util';
import { ReplicaSet } from '../scripts/mongod/replica-set';
import { Mongod } from '../scripts/mongod/server';
import { changeCases } from './cases/changes';
import { dueWorkCases } from './cases/due-work';
import { messageCases } from './cases/messages';
import { resumingCases } from './cases/resuming';
import { robustnessCases } from './cases/robustness';
import { socketCases } from './cases/sockets';
import { thriftCases } from './cases/thrift';
import { workerCases } from './cases/workers';
import type { Case } from './support/case';
import { publish } from './support/publish';
import { startRedis } from './support/redis';
import { describeMachine, type Result, summarise, TABLE_HEAD, tableRows } from './support/report';

const OUTPUT = '.data/bench.json';
const USAGE = 'Usage: npm run bench -- [case …] [--rounds N] [--quick | --publish]';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '3' },
    quick: { type: 'boolean', default: false },
    publish: { type: 'boolean' },
  },
});
const { quick } = values;
const rounds = quick ? 1 : Number(values.rounds);
if (!(rounds >= 1) || (values.publish && quick)) throw new Error(USAGE);

// The exit handlers end the servers and the children.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(130));
process.setMaxListeners(50);
process.env.NODE_ENV = 'production';

/** Contestants take turns, in an order that shifts each round, so that a slow minute hits them alike. */
async function measure(each: Case): Promise<Result> {
  const names = Object.keys(each.contestants);
  const samples = new Map(names.map((name): [string, number[]] => [name, []]));
  for (let round = 0; round < Math.min(rounds, each.rounds ?? rounds); round++) {
    for (const turn of names.keys()) {
      const name = names[(turn + round) % names.length]!;
      const failed = (cause: unknown): never => {
        throw new Error(`${name} failed in ${each.id}.`, { cause });
      };
      samples.get(name)!.push(await each.contestants[name]!().catch(failed));
    }
  }
  return summarise(each, samples);
}

/** Three members with the server's own timings. Quick elections would cost heartbeats, and come unasked under load. */
async function startReference(): Promise<ReplicaSet> {
  const set = await ReplicaSet.start(3);
  await set.healthy();
  const primary = await set.primary();
  const { config } = (await primary.command({ replSetGetConfig: 1 })) as {
    config: { version: number; settings: object };
  };
  const settings = { ...config.settings, electionTimeoutMillis: 10_000, heartbeatIntervalMillis: 2000 };
  await primary.command({ replSetReconfig: { ...config, version: config.version + 1, settings }, force: true });
  return set;
}

const servers = await Promise.all([Mongod.start(), startReference(), startRedis()]);
const [standalone, replicaSet, redis] = servers;
try {
  const setting = { standalone: standalone.uri, replicaSet: replicaSet.uri, redisPort: redis.port, quick };
  const all = [
    messageCases,
    changeCases,
    dueWorkCases,
    workerCases,
    thriftCases,
    socketCases,
    resumingCases,
    robustnessCases,
  ].flatMap((cases) => cases(setting));
  const ids = all.map(({ id }) => id);
  if (!positionals.every((id) => ids.includes(id))) throw new Error(`${USAGE}\nThe cases are: ${ids.join(', ')}.`);

  const report = {
    ...describeMachine((await standalone.command({ buildInfo: 1 })).version as string),
    results: [] as Result[],
  };
  console.log(`${report.machine}${quick ? '\nA quick run only shows that the benchmark works.' : ''}\n\n${TABLE_HEAD}`);
  for (const each of all.filter(({ id }) => positionals.length === 0 || positionals.includes(id))) {
    report.results.push(await measure(each));
    console.log(tableRows(report.results.at(-1)!));
    // After each case, so that a failure keeps what came before it.
    if (values.publish) await publish(report, ids);
  }
  await mkdir('.data', { recursive: true });
  await writeFile(OUTPUT, JSON.stringify(report, null, 2));
  console.log(`\nAs JSON: ${OUTPUT}`);
} finally {
  await Promise.all(servers.map((server) => server.stop()));
}
