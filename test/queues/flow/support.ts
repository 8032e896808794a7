import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Db } from 'mongodb';
import type { Job, JobOptions } from '../../../src';
import { cleanUp, freshDb, range, STANDALONE, startChild, until, uriOf } from '../../support/harness';
import { openQueues } from '../../support/scheduling';

export async function setUp(options = {}, uri = STANDALONE) {
  const db = freshDb(uri);
  const queues = openQueues(db, options);
  await queues.bind('q', 't');
  const publish = async (payload?: unknown, more?: JobOptions) => (await queues.publish('t', payload, more))[0]!;
  const stored = async ({ id }: { id: string }) => (await queues.find({ id }))[0]!;
  return { db, queues, publish, stored };
}

export const results = (handles: { result(): Promise<unknown> }[]) => Promise.all(handles.map((each) => each.result()));

/** A handler that records its jobs, and stays in those whose payload begins with "hold" until they are released. */
export function holding() {
  const jobs: Job[] = [];
  const releases = new Map<unknown, () => void>();
  cleanUp(() => releases.forEach((release) => release()));
  return {
    payloads: () => jobs.map(({ payload }) => payload),
    started: (payload: unknown) => until(() => jobs.find((job) => job.payload === payload)),
    release: (payload: unknown) => releases.get(payload)!(),
    handler: (job: Job) => {
      jobs.push(job);
      if (`${job.payload}`.startsWith('hold'))
        return new Promise<void>((resolve) => releases.set(job.payload, resolve));
    },
  };
}

/** Worker processes, and what their handlers have logged so far, in the order of time. */
export async function startWorkers(db: Db, count: number, config: object = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'flow-'));
  cleanUp(() => rmSync(folder, { recursive: true }));
  const log = join(folder, 'log');
  writeFileSync(log, '');
  const children = range(count).map(() => startChild('flow-worker', { uri: uriOf(STANDALONE, db), log, ...config }));
  for (const child of children) await child.next();
  const events = () =>
    readFileSync(log, 'utf8')
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line))
      .sort((a, b) => a.at - b.at);
  return { children, events };
}

export function mostAtOnce(events: { event: string }[]) {
  let running = 0;
  return Math.max(...events.map(({ event }) => (running += event === 'start' ? 1 : -1)));
}

/** The keys and documents that the server examines for the reads of jobs while `work` runs. */
export async function examined(db: Db, work: () => Promise<unknown>) {
  await db.command({ profile: 2 });
  await work();
  await db.command({ profile: 0 });
  const profile = db.collection('system.profile');
  const reads = await profile.find({ ns: `${db.databaseName}.mubsub_jobs` }).toArray();
  await profile.drop();
  const most = (field: string) => Math.max(...reads.map((read) => read[field] ?? 0));
  return { keys: most('keysExamined'), docs: most('docsExamined') };
}
