// `npm start`: the example server, on MONGODB_URI or else on a MongoDB of its own.
import { resolve } from 'node:path';
import { readConfig } from '../example-server/config';
import { serve } from '../example-server/serve';
import { isAlive, type KeptDatabase, openKeptDatabase } from './mongod/kept-database';

const SHUTDOWN_DEADLINE_MS = 30_000;

const stop = new AbortController();
let serving = false;

// One Ctrl-C may arrive twice, from the terminal and from npm, so a second call must not cut the shutdown short.
function shutDown(): void {
  // Unlike death by a signal, an exit also ends a mongod that is half started.
  if (!serving) process.exit(130);
  stop.abort();
  setTimeout(() => process.exit(1), SHUTDOWN_DEADLINE_MS).unref();
}
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, shutDown);

// A signal that is sent to npm alone ends the shell between npm and this process, and gets no further.
if (process.env.npm_lifecycle_event === 'start') {
  const shell = process.ppid;
  setInterval(() => isAlive(shell) || shutDown(), 250).unref();
}

let database: KeptDatabase | undefined;
try {
  const config = readConfig(process.env);
  if (!config.mongodbUri) {
    database = await openKeptDatabase(resolve(process.env.DATA_DIR || '.data'));
    console.log(
      database.ours
        ? `Started MongoDB. For a second server on it:\n  MONGODB_URI='${database.uri}' PORT=4001 npm start\n`
        : 'Using the MongoDB of the npm start that is already running.\n',
    );
  }
  serving = true;
  await serve({ ...config, mongodbUri: config.mongodbUri ?? database?.uri }, stop.signal);
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
} finally {
  await database?.stop();
}
