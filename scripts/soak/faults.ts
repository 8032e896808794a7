import { setTimeout as sleep } from 'node:timers/promises';
import { ReplicaSet } from '../mongod/replica-set';

export type Faults = Record<string, () => Promise<void> | void>;

export interface SoakOptions {
  set: ReplicaSet;
  seed: number;
  /** Faults go on for this long. Each kind happens at least once. */
  durationMs: number;
  log?: (line: string) => void;
}

export function startSoakSet(): Promise<ReplicaSet> {
  return ReplicaSet.start(3, { args: ['--setParameter', 'enableTestCommands=1', '--oplogSize', '2048'] });
}

/** A linear congruential generator of numbers from 0 up to 1. */
export function seededRandom(seed: number): () => number {
  let state = seed >>> 0;
  return () => (state = (Math.imul(state, 1664525) + 1013904223) >>> 0) / 2 ** 32;
}

/** Causes faults in shuffled rounds, and returns how many. */
export async function causeFaults(faults: Faults, { seed, durationMs, log }: SoakOptions): Promise<number> {
  const random = seededRandom(seed);
  const deadline = Date.now() + durationMs;
  const names = Object.keys(faults);
  let caused = 0;
  for (let left: string[] = []; caused < names.length || Date.now() < deadline; caused++) {
    if (left.length === 0) left = [...names];
    const name = left.splice(Math.floor(random() * left.length), 1)[0]!;
    await sleep(200 + random() * 800);
    log?.(name);
    await faults[name]!();
  }
  return caused;
}

export async function stepDown(set: ReplicaSet): Promise<void> {
  await (await set.primary()).command({ replSetStepDown: 2, secondaryCatchUpPeriodSecs: 1, force: true });
  await set.healthy();
}

export async function killPrimary(set: ReplicaSet): Promise<void> {
  const primary = await set.primary();
  await primary.kill();
  await set.primary();
  await primary.restart();
  await set.healthy();
}

/** The primary takes writes that nobody replicates while `meanwhile` runs, and then dies. */
export async function rollBack(set: ReplicaSet, meanwhile: () => Promise<unknown> = () => sleep(300)): Promise<void> {
  const primary = await set.primary();
  const others = set.members.filter((member) => member !== primary);
  const failPoint = 'stopReplProducer';
  const stopped = others.map(async (member) => {
    const { count } = await member.command({ configureFailPoint: failPoint, mode: 'alwaysOn' });
    // A member that is waiting for the oplog only notices at the next entry.
    await primary.command({ appendOplogNote: 1, data: { note: 'rollback ahead' }, writeConcern: { w: 1 } });
    await member.command({ waitForFailPoint: failPoint, timesEntered: Number(count) + 1, maxTimeMS: 10_000 });
  });
  try {
    await Promise.all(stopped);
    await meanwhile();
    await primary.kill();
  } finally {
    await Promise.all(others.map((member) => member.command({ configureFailPoint: failPoint, mode: 'off' })));
  }
  await set.primary();
  await primary.restart();
  await set.healthy();
}

/** Waits until `isDone`, or until `progress` has stood still for 30 s. */
export async function drain(
  isDone: () => boolean | Promise<boolean>,
  progress: () => number | Promise<number>,
): Promise<void> {
  for (let last = -1, since = Date.now(); !(await isDone()) && Date.now() - since < 30_000; await sleep(100)) {
    const now = await progress();
    if (now !== last) [last, since] = [now, Date.now()];
  }
}
