import { randomUUID } from 'node:crypto';
import { MongoClient } from 'mongodb';
import { Child } from '../../scripts/child';

export interface Setting {
  /** The reference deployment: three members, with majority writes. */
  replicaSet: string;
  standalone: string;
  redisPort: number;
  /** Shrinks all work to a check that it runs. */
  quick: boolean;
}

/** One measurement, made for each contestant in turn. Ratios are those of the first to each of the others. */
export interface Case {
  id: string;
  title: string;
  unit: string;
  /** Fewer rounds, for what is slow and steady. */
  rounds?: number;
  contestants: Record<string, () => Promise<number>>;
}

/** Runs `work` on an empty database, given by its connection string. */
export async function withDatabase<T>(server: string, work: (uri: string) => Promise<T>): Promise<T> {
  const uri = server.replace('/?', `/bench_${randomUUID().slice(0, 8)}?`);
  try {
    return await work(uri);
  } finally {
    const client = new MongoClient(uri);
    await client.db().dropDatabase();
    // Or the next contestant would pay for this one's checkpoint.
    await client.db('admin').command({ fsync: 1 });
    await client.close();
  }
}

/** Runs `work`, which may start programs of bench/programs, and ends them afterwards. */
export async function withPrograms<T>(
  work: (start: (name: string, config: object) => Child) => Promise<T>,
): Promise<T> {
  const children: Child[] = [];
  try {
    return await work((name, config) => {
      children.push(new Child(`bench/programs/${name}.ts`, config, ['--expose-gc']));
      return children.at(-1)!;
    });
  } finally {
    await Promise.all(children.map((child) => child.kill()));
  }
}

/** For a run that gives several figures. Each figure's nth sample comes from the same nth run. */
export function sharingRuns<T>(run: () => Promise<T>): (figure: (outcome: T) => number) => () => Promise<number> {
  const outcomes: T[] = [];
  return (figure) => {
    let round = 0;
    return async () => figure((outcomes[round++] ??= await run()));
  };
}

/** Runs one program on an empty database, and returns what it sends. */
export function measureIn<T = number>(server: string, name: string, config: object): Promise<T> {
  return withDatabase(server, (uri) => withPrograms((start) => start(name, { ...config, uri }).next<T>()));
}
