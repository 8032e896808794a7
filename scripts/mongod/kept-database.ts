import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Document, MongoClient } from 'mongodb';
import { freePort, isFree } from '../ports';
import { ReplicaSet } from './replica-set';

const BUSY_DEADLINE_MS = 30_000;

export interface KeptDatabase {
  uri: string;
  /** False if another process started it, and will stop it. */
  ours: boolean;
  stop(): Promise<void>;
}

/** Who last started the folder's mongod, and where. */
interface Owner {
  pid: number;
  port: number;
}

/** A one-member replica set whose data stays in `folder`. If one is running there already, it is shared. */
export async function openKeptDatabase(folder: string): Promise<KeptDatabase> {
  await mkdir(folder, { recursive: true });
  const ownerFile = join(folder, 'owner.json');
  const deadline = Date.now() + BUSY_DEADLINE_MS;
  for (;;) {
    const owner = await readFile(ownerFile, 'utf8')
      .then((text) => JSON.parse(text) as Owner)
      .catch(() => undefined);
    const taken = owner !== undefined && !(await isFree(owner.port));
    if (taken && (await servesFolder(owner.port, folder))) {
      if (isAlive(owner.pid)) return { uri: uriOf(owner.port), ours: false, stop: async () => {} };
      // It has outlived an owner that was killed, so nobody else would ever stop it.
      await command(owner.port, { shutdown: 1, force: true, timeoutSecs: 0 });
    } else {
      // The same port as before, so that other servers on this database find it again.
      const port = owner && !taken ? owner.port : await freePort();
      try {
        const set = await ReplicaSet.start(1, { dataPath: folder, port });
        await writeFile(ownerFile, JSON.stringify({ pid: process.pid, port } satisfies Owner));
        return { uri: uriOf(port), ours: true, stop: () => set.stop() };
      } catch (error) {
        // Otherwise another mongod is just starting or stopping there.
        if (!/DBPathInUse|Address already in use/.test((error as Error).message)) throw error;
      }
    }
    if (Date.now() > deadline) {
      throw new Error(`Another mongod is using ${folder}. Stop it, or set MONGODB_URI to its address.`);
    }
    await sleep(250);
  }
}

function uriOf(port: number): string {
  return `mongodb://127.0.0.1:${port}/example?directConnection=true`;
}

async function servesFolder(port: number, folder: string): Promise<boolean> {
  const options = await command(port, { getCmdLineOpts: 1 });
  return (options?.argv as string[] | undefined)?.includes(join(folder, '0')) ?? false;
}

/** Resolves with undefined if the command fails. */
async function command(port: number, document: Document): Promise<Document | undefined> {
  const client = new MongoClient(uriOf(port), { serverSelectionTimeoutMS: 1000 });
  return client
    .db('admin')
    .command(document)
    .catch(() => undefined)
    .finally(() => client.close());
}

export function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}
