import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Mongod, type MongodOptions } from './server';

const ELECTION_DEADLINE_MS = 60_000;

/** A replica set on loopback, with quick elections. */
export class ReplicaSet {
  private constructor(
    readonly name: string,
    readonly members: Mongod[],
  ) {}

  static async start(size: number, options: MongodOptions & { name?: string } = {}): Promise<ReplicaSet> {
    const { name = 'rs0', binary, dataPath, port, args = [] } = options;
    const members = await Promise.all(
      Array.from({ length: size }, (_, index) =>
        Mongod.start({
          binary,
          dataPath: dataPath && join(dataPath, `${index}`),
          port: port && port + index,
          args: ['--replSet', name, ...args],
        }),
      ),
    );
    const config = {
      _id: name,
      ...(args.includes('--configsvr') && { configsvr: true }),
      members: members.map(({ host }, _id) => ({ _id, host })),
      settings: { electionTimeoutMillis: 1000, heartbeatIntervalMillis: 200, catchUpTimeoutMillis: 500 },
    };
    const set = new ReplicaSet(name, members);
    const first = members[0]!;
    try {
      await first.command({ replSetInitiate: config }).catch((error: Error & { codeName?: string }) => {
        if (error.codeName !== 'AlreadyInitialized') throw error;
        // Kept data still names the ports of its last run.
        return until(() => first.command({ replSetReconfig: { ...config, version: 1 }, force: true }));
      });
      await set.primary();
      return set;
    } catch (error) {
      await set.stop();
      throw error;
    }
  }

  get hosts(): string {
    return this.members.map(({ host }) => host).join(',');
  }

  get uri(): string {
    return `mongodb://${this.hosts}/?replicaSet=${this.name}`;
  }

  /** Waits until a member takes writes. */
  primary(): Promise<Mongod> {
    return until(() =>
      Promise.any(
        this.members.map(async (member) => {
          if (!(await member.command({ hello: 1 })).isWritablePrimary) throw new Error('No member became primary.');
          return member;
        }),
      ),
    );
  }

  /** Waits until every member is primary or secondary. */
  async healthy(): Promise<void> {
    for (const member of this.members) {
      await until(async () => {
        const hello = await member.command({ hello: 1 });
        if (!hello.isWritablePrimary && !hello.secondary) throw new Error(`${member.host} did not join the set.`);
      });
    }
    await this.primary();
  }

  async stop(): Promise<void> {
    await Promise.all(this.members.map((member) => member.stop()));
  }
}

async function until<T>(attempt: () => Promise<T>): Promise<T> {
  const deadline = Date.now() + ELECTION_DEADLINE_MS;
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await sleep(50);
    }
  }
}
