import { checkText, describe } from '../base/checks';
import { pagesOf } from '../base/collections';
import { invalid } from '../base/errors';
import { firstRun, isRecurring } from '../calendar/timing';
import { type CheckedDefinition, hashOf, newDocument, timingHashOf } from './definition';
import { beginningWith } from './filters';
import { atIndex, type Registrar } from './registrar';
import type { SchedulerContext } from './scheduler';
import type { ScheduleDefinition, SyncResult } from './types';

const KEYS_PER_CANCEL = 10_000;

/** Makes the stored schedules under a prefix match the definitions. It stores before it cancels, and nothing if one is wrong. */
export async function syncSchedules(
  { store, warn }: SchedulerContext,
  registrar: Registrar,
  keyPrefix: string,
  definitions: readonly ScheduleDefinition[],
): Promise<SyncResult> {
  if (keyPrefix === '')
    throw invalid("keyPrefix is empty, so sync would cancel every other schedule. Pass one such as 'app.'.");
  checkText('keyPrefix', keyPrefix);
  const declared = new Map<string, CheckedDefinition>();
  for (const definition of registrar.checkEach(definitions)) {
    const { key, timing, index } = definition;
    atIndex(index, () => {
      if (!key?.startsWith(keyPrefix))
        throw invalid(`key is ${describe(key)}. Give each definition a key that begins with ${describe(keyPrefix)}.`);
      if (declared.has(key)) throw invalid(`The key ${describe(key)} is given twice. Give each definition its own.`);
      declared.set(key, definition);
    });
    if (timing.limit !== undefined || !(timing.at ?? timing.cron ?? timing.everyMs))
      warn(
        `The schedule ${describe(key)} is removed when it has finished, and the next sync starts it again. Use at or endAt in place of delayMs or limit.`,
      );
  }
  await store.table.ready();
  const { clock } = store.table.database;
  const hashes = await store.hashes({ _id: beginningWith(keyPrefix) });

  const result: SyncResult = {
    added: [],
    changed: [],
    removed: [...hashes.keys()].filter((key) => !declared.has(key)),
  };
  const [toStore, overdue]: [CheckedDefinition[], CheckedDefinition[]] = [[], []];
  for (const [key, definition] of declared) {
    const { timing } = definition;
    // One with a `delayMs` has no stored hash.
    const doc = hashes.has(key) && hashes.get(key) === undefined ? await store.get(key) : undefined;
    if ((doc?.timing ? hashOf(doc) : hashes.get(key)) === hashOf(definition)) continue;
    const isOver = timing.at
      ? timing.at.getTime() <= clock.now()
      : timing.endAt && firstRun(timing, clock.now()) === Infinity;
    if (!isOver) result[hashes.has(key) ? 'changed' : 'added'].push(key);
    if (!isOver || hashes.has(key)) (isOver ? overdue : toStore).push(definition);
  }
  await registrar.checkSizes(overdue);
  if (toStore.length > 0) await registrar.register(toStore, store);
  // A finished schedule is removed, and must not run again at the next start. So these only change what has yet to run.
  for (const definition of overdue) {
    const stored = await store.get(definition.key!);
    if (!stored) continue;
    const areOneOffs = definition.timing.at && !isRecurring(stored.timing ?? {});
    if (!areOneOffs && stored.timingHash !== timingHashOf(definition.timing)) result.removed.push(stored._id);
    else if (await store.redefine(newDocument(definition, clock, stored))) result.changed.push(stored._id);
  }
  for (const keys of pagesOf(result.removed, KEYS_PER_CANCEL)) await store.cancelMany({ _id: { $in: keys } });
  return result;
}
