import { OUTBOX, OUTBOX_RELAY, type OutboxDocument } from '../../relay/outbox';
import { dateOf, isPosition } from '../../relay/position';
import { type RelayDocument, RELAYS } from '../../relay/types';
import { BOUNDED } from '../storage';
import { count, duration, some } from '../text';
import { counted, fault, type Inspection, ok, type Verdict, warning, type WorkCheck } from './verdict';

/** An idle relay stores its position every 10 s, and an idle server moves on only as often. */
const IDLE_LAG_MS = 30_000;
const MAX_FEEDS = 1000;
const FEED_PREFIX = 'feed ';

export const checkOutbox: WorkCheck = async (inspection) => {
  const { storage, now, lateMs, maxRead } = inspection;
  if (!(await storage.find(OUTBOX.suffix))) return [];
  const outbox = storage.beside<OutboxDocument>(OUTBOX.suffix);
  const late = { at: { $not: { $gte: new Date(now - lateMs) } } };
  const oldest = await outbox.findOne(late, { sort: { _id: 1 }, projection: { at: 1 }, ...BOUNDED });
  if (!oldest) return [ok('No message of a transaction is overdue.')];
  const relay = await storage.beside<RelayDocument>(RELAYS.suffix).findOne({ _id: OUTBOX_RELAY });
  const state =
    `${counted(await outbox.countDocuments(late, { limit: maxRead, ...BOUNDED }), 'message', inspection)} of committed transactions overdue in ` +
    `"${outbox.collectionName}". The oldest has waited for ${duration(now - Number(oldest.at))}`;
  return [
    relay && isRunning(relay, now)
      ? warning(
          `${state}, though a process is at it.`,
          "See that process's 'error' events, which name any that it refuses.",
        )
      : fault(`${state}, and no process empties the outbox.`, 'Call scheduler.start() in a process that stays up.'),
  ];
};

export const checkFeeds: WorkCheck = async (inspection) => {
  if (!(await inspection.storage.find(RELAYS.suffix))) return [];
  const relays = inspection.storage.beside<RelayDocument>(RELAYS.suffix);
  const feeds = await relays.find({ _id: { $ne: OUTBOX_RELAY } }, { limit: MAX_FEEDS, ...BOUNDED }).toArray();
  const verdicts = feeds.flatMap((feed) => judgeFeed(inspection, feed) ?? []);
  return verdicts.length > 0 || feeds.length === 0
    ? verdicts
    : [ok(`${count(feeds.length, 'feed')} of changes, none behind.`)];
};

function judgeFeed({ storage, now, lateMs }: Inspection, feed: RelayDocument): Verdict | undefined {
  const isAtWork = isRunning(feed, now);
  const lagMs = isPosition(feed.position) ? now - Number(dateOf(feed.position)) : undefined;
  if (lagMs === undefined ? isAtWork : lagMs <= Math.max(lateMs, isAtWork ? IDLE_LAG_MS : 0)) return undefined;
  const state =
    `The feed ${some([String(feed._id).slice(FEED_PREFIX.length)])} of ${some([String(feed.source)])} ` +
    (lagMs === undefined ? 'has no position' : `is ${duration(lagMs)} behind`);
  if (isAtWork) {
    const fix =
      "See that process's 'error' events. Make topic and payload quicker, or narrow operations and projection.";
    return warning(`${state}, though a process is at it.`, fix);
  }
  const relays = JSON.stringify(`${storage.channel}_${RELAYS.suffix}`);
  return fault(
    `${state}, and no process runs it.`,
    'Call publishChanges() in a process that stays up. If the feed is no longer wanted, run ' +
      `db.getCollection(${relays}).deleteOne(${JSON.stringify({ _id: feed._id })})`,
  );
}

function isRunning({ lease, due }: RelayDocument, now: number): boolean {
  return lease !== undefined && Number(due) > now;
}
