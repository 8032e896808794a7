import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFile, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import { type Db, MongoClient } from 'mongodb';
import { Mongod } from '../../scripts/mongod/server';
import { cleanUp, closeLater, freshDb, open, STANDALONE, stopLater, until, uriOf } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';

/** What a terminal acts on. The line feed is left out. */
export const CONTROLS = /[^\P{Cc}\n]|[\u2028\u202e]/u;
export const HOSTILE = 'a\u001b[2J\u001b]0;x\u0007\u009b31m\r\n\u007f\u202e\u2028z';

let folder: string;

// One file starts several times faster than the source does. The dashboard builds its page from the source.
beforeAll(async () => {
  folder = await mkdtemp(join(tmpdir(), 'cli-'));
  await copyFile('package.json', join(folder, 'package.json'));
  await build({
    ...{ entryPoints: ['src/cli/main.ts'], outfile: join(folder, 'cli.mjs'), external: ['../../dashboard/*'] },
    bundle: true,
    platform: 'node',
    format: 'esm',
    banner: { js: "const require = (await import('node:module')).createRequire(import.meta.url);" },
  });
});

afterAll(() => rm(folder, { recursive: true }));

/** The command line in a process of its own. `uri` goes into its MONGODB_URI, so that it never uses the default. */
export function start(uri: string, args: string[], { input = '', nodeArgs = [] as string[] } = {}) {
  const program = args[0] === 'dashboard' ? ['--import', 'tsx', 'src/cli/main.ts'] : [join(folder, 'cli.mjs')];
  const child = spawn(process.execPath, [...nodeArgs, ...program, ...args], {
    env: { ...process.env, MONGODB_URI: uri },
  });
  const output = { out: '', err: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (output.out += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (output.err += text));
  child.stdin.on('error', () => {}).end(input);
  const ended = once(child, 'close').then(([code]) => ({ code, ...output }));
  cleanUp(() => child.kill('SIGKILL') && ended);
  const says = (stream: 'out' | 'err', text: string) =>
    until(() => {
      if (!output[stream].includes(text) && child.exitCode !== null) throw new Error(`It ended: ${output.err}`);
      return output[stream].includes(text) ? output[stream] : undefined;
    });
  return { child, ended, says };
}

export function cliOn(uri: string) {
  const run = (...args: string[]) => start(uri, args).ended;
  const json = async (...args: string[]) => {
    const { code, out, err } = await run(...args, '--json');
    if (!out) throw new Error(`It ended with ${code}: ${err}`);
    return JSON.parse(out);
  };
  return { uri, run, json };
}

export async function setUpPubSub(server = STANDALONE, options = {}) {
  const db = freshDb(server);
  const pubsub = open(db, options);
  await pubsub.ready();
  return { db, pubsub, ...cliOn(uriOf(server, db)) };
}

/** An application with the queue `mail` on the topic `send`. It neither fires nor works. */
export async function setUpApplication(server = STANDALONE) {
  const all = await setUpPubSub(server);
  return { ...all, ...(await addQueues(all.db, all.pubsub)) };
}

export async function addQueues(db: Db, pubsub = open(db)) {
  const queues = openQueues(db, { pubsub });
  const scheduler = openScheduler(db, { pubsub, queues });
  await Promise.all([queues.bind('mail', 'send'), scheduler.count()]);
  await until(() => db.collection('mubsub_signals').findOne());
  return { queues, scheduler };
}

/** Every collection with its options, its indexes and its documents. */
export async function contentsOf(db: Db) {
  const collections = await db.listCollections().toArray();
  const entries = collections.map(async (info) => {
    const collection = db.collection(info.name);
    return [info.name, { info, indexes: await collection.indexes(), documents: await collection.find().toArray() }];
  });
  return Object.fromEntries(await Promise.all(entries));
}

/** A server that wants a user. Each of `reader` and `writer` has one role, on the database `app`. */
export async function startGuardedServer() {
  const server = stopLater(await Mongod.start({ args: ['--auth'] }));
  await server.command({ createUser: 'root', pwd: 'hunter2', roles: ['root'] });
  const as = (user: string, password = 'hunter2') =>
    `mongodb://${user}:${password}@${server.host}/app?authSource=admin`;
  const db = closeLater(new MongoClient(as('root'))).db();
  for (const [user, role] of Object.entries({ reader: 'read', writer: 'readWrite' }))
    await db.admin().command({ createUser: user, pwd: 'hunter2', roles: [{ role, db: 'app' }] });
  return { server, db, as };
}
