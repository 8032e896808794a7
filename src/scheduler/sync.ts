import { checkText, describe } from '../base/checks';
import { invalid } from '../base/errors';
import { firstRun } from '../calendar/timing';
import type { Codec } from '../payload/codec';
import { type CheckedDefinition, checkScheduleFilter, hashOf } from './definition';
import { atIndex, type Registrar } from './registrar';
import type { ScheduleStore } from './store';
import type { ScheduleDefinition, SyncResult } from './types';

const KEYS_PER_CANCEL = 10_000;

interface SyncServices {
  store: ScheduleStore;
  registrar: Registrar;
  codec: Codec;
  warn: (message: string) => void;
}

/** Makes the stored schedules under a prefix match the definitions. It stores before it cancels, and nothing if one is wrong. */
export async function syncSchedules(
  keyPrefix: string,
  definitions: readonly ScheduleDefinition[],
  { store, registrar, codec, warn }: SyncServices,
): Promise<SyncResult> {
  if (keyPrefix === '')
    throw invalid("keyPrefix is empty, so sync would cancel every other schedule. Pass one such as 'app.'.");
  checkText('keyPrefix', keyPrefix);
  const keys = new Set<string>();
  const checked = Array.from(definitions, (definition, index) =>
    atIndex(index, () => checkDeclared(registrar.check(definition), keyPrefix, keys, warn)),
  );
  await store.table.ready();
  const stored = await store.hashes(checkScheduleFilter({ keyPrefix }, codec));

  const result: SyncResult = { added: [], changed: [], removed: [...stored.keys()].filter((key) => !keys.has(key)) };
  const toStore: number[] = [];
  for (const [index, definition] of checked.entries()) {
    const key = definition.key!;
    if (await isUnchanged(store, definition, stored)) continue;
    // A finished schedule is removed, and must not run again at the next start.
    if (isOver(definition, store.table.database.clock.now())) {
      if (stored.has(key)) result.removed.push(key);
    } else {
      result[stored.has(key) ? 'changed' : 'added'].push(key);
      toStore.push(index);
    }
  }
  if (toStore.length > 0)
    await registrar.register(
      toStore.map((index) => definitions[index]!),
      { session: null },
      (at, check) => atIndex(toStore[at]!, check),
    );
  for (let start = 0; start < result.removed.length; start += KEYS_PER_CANCEL)
    await store.cancelMany({ _id: { $in: result.removed.slice(start, start + KEYS_PER_CANCEL) } });
  return result;
}

function checkDeclared(
  definition: CheckedDefinition,
  keyPrefix: string,
  keys: Set<string>,
  warn: SyncServices['warn'],
): CheckedDefinition {
  const { key, timing } = definition;
  if (!key?.startsWith(keyPrefix))
    throw invalid(`key is ${describe(key)}. Give each definition a key that begins with ${describe(keyPrefix)}.`);
  if (keys.has(key)) throw invalid(`The key ${describe(key)} is given twice. Give each definition its own.`);
  keys.add(key);
  const hasNoFixedEnd = timing.limit !== undefined || !(timing.at ?? timing.cron ?? timing.everyMs);
  if (hasNoFixedEnd)
    warn(
      `The schedule ${describe(key)} is removed when it has finished, and the next sync starts it again. Use at or endAt in place of delayMs or limit.`,
    );
  return definition;
}

async function isUnchanged(
  store: ScheduleStore,
  definition: CheckedDefinition,
  stored: Map<string, string | undefined>,
): Promise<boolean> {
  const key = definition.key!;
  if (!stored.has(key)) return false;
  // One with a `delayMs` has no stored hash.
  const doc = stored.get(key) === undefined ? await store.get(key) : undefined;
  return (doc?.timing ? hashOf(doc) : stored.get(key)) === hashOf(definition);
}

function isOver({ timing }: CheckedDefinition, now: number): boolean {
  return timing.at ? timing.at.getTime() <= now : timing.endAt !== undefined && firstRun(timing, now) === Infinity;
}
