import type { Filter } from 'mongodb';
import { isRecurring } from '../calendar/timing';
import type { ScheduleDocument, ScheduleTable } from './schedule-document';

/** How long `cancel` gives an occurrence that has begun to finish, so that nothing arrives after it has returned. */
const WAITS_MS = [2, 5, 10, 20, 50, 100, 200, 500];

/** An older claim is confirmed before it starts, because `cancel` waits only a little longer for it. */
export const FRESH_CLAIM_MS = 500;

/** A claim that has lasted so long is not about to be handed back. */
const HAND_BACK_MS = 1000;
/** Less than a schedule is ever put off by, so that a look falls between two claims. */
const MAX_LOOK_MS = 50;

/** A one-off that has been claimed may have been published, so it is too late to cancel it. */
const CANCELLABLE = {
  $or: [{ attempts: 0 }, { 'timing.cron': { $exists: true } }, { 'timing.everyMs': { $exists: true } }],
};

type Query = Filter<ScheduleDocument>;

/** `query` names one schedule. */
export async function cancelOne(table: ScheduleTable, query: Query): Promise<boolean> {
  for (const waitMs of WAITS_MS) {
    if ((await remove(table, { ...query, attempts: 0 })) > 0) return true;
    const doc = await table.retry((schedules) => schedules.findOne(query));
    if (!doc) return false;
    table.checkVersion(doc);
    if (doc.attempts > 0 && !isRecurring(doc.timing)) return (await removeHandedBack(table, query)) > 0;
    await table.database.time.pause(waitMs);
  }
  if ((await remove(table, { ...query, ...CANCELLABLE })) === 0) return (await removeHandedBack(table, query)) > 0;
  // A busy schedule is claimed again and again, so the claim that we have passed over may be a new one.
  await table.database.time.pause(FRESH_CLAIM_MS + 100);
  return true;
}

export async function cancelAll(table: ScheduleTable, query: Query): Promise<number> {
  return (await remove(table, { ...query, ...CANCELLABLE })) + (await removeHandedBack(table, query));
}

/**
 * A one-off can be claimed only to be put off, or to find that all is paused. So this follows the ones that match until
 * each is gone, is handed back and removed, or stays under one claim. It resolves with how many it has removed.
 */
async function removeHandedBack(table: ScheduleTable, query: Query): Promise<number> {
  /** By lease, in milliseconds of waiting. */
  const firstSeenAt = new Map<string, number>();
  let waitedMs = 0;
  let removed = 0;
  for (let followed = query, waitMs = 2; ; waitMs = Math.min(MAX_LOOK_MS, 2 * waitMs)) {
    const notYetTried = { $or: [{ attempts: 0 }, { attempts: 1, lease: { $exists: true } }] };
    const found = await table.once((schedules) =>
      schedules.find({ $and: [followed, notYetTried] }, { projection: { attempts: 1, lease: 1 } }).toArray(),
    );
    for (const { lease } of found) if (lease && !firstSeenAt.has(lease)) firstSeenAt.set(lease, waitedMs);
    const open = found.filter(
      ({ attempts, lease }) => attempts === 0 || waitedMs - firstSeenAt.get(lease!)! < HAND_BACK_MS,
    );
    if (open.length === 0) return removed;
    followed = { _id: { $in: open.map(({ _id }) => _id) }, ...query };
    if (open.every(({ attempts }) => attempts > 0)) {
      await table.database.time.pause(waitMs);
      waitedMs += waitMs;
    }
    removed += await remove(table, { ...followed, attempts: 0 });
  }
}

async function remove(table: ScheduleTable, filter: Query): Promise<number> {
  // Only the deletion of one is repeated by the driver after a lost reply.
  const method = typeof filter._id === 'string' ? 'deleteOne' : 'deleteMany';
  return (await table.once((schedules) => schedules[method](filter))).deletedCount;
}
