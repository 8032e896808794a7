import type { CollationOptions, Collection, Timestamp } from 'mongodb';
import { invalid } from '../base/errors';
import { CappedFollower } from '../channel/capped/follower';
import { timeOf } from '../channel/change-stream/changes';
import { type StreamFilter, StreamFollower } from '../channel/change-stream/follower';
import type { BasicFollower } from '../channel/transport';
import { collectionOf, type Database, findCollection, type Server } from '../database/database';
import { forDriver } from '../payload/foreign-bson';
import { CatchUpFollower } from './catch-up';
import { Cursors, type Method, type FollowPosition } from './cursor';
import { OplogFollower, type OplogStart } from './oplog';
import type { Settings } from './options';
import { PollingFollower } from './polling';
import { FieldOrder } from './field-order';
import { Selection } from './selection';
import { reachesInnerWrites } from './where';

/** How one collection is followed. */
export interface FollowerChoice {
  server: Server;
  collection: Collection;
  follower: BasicFollower;
  selection: Selection;
  cursors: Cursors;
  /** Whether the collection overwrites its oldest documents. */
  evicts: boolean;
}

type From = 'now' | 'earliest' | FollowPosition;

export async function chooseFollower(database: Database, name: string, settings: Settings): Promise<FollowerChoice> {
  const server = await database.server();
  const method = await chooseMethod(server, name);
  const key = method === 'oplog' ? 'ts' : '_id';
  const { after, trackField = key, projection, pollIntervalMs } = settings;
  const cursors = new Cursors(`${server.db.databaseName}.${name} ${trackField}`, method, server.ObjectId);
  const from: From =
    typeof after === 'string'
      ? after
      : forDriver('cursor' in after ? cursors.read(after.cursor) : { sortKey: after }, server);

  const fieldOrder = new FieldOrder(trackField);
  const evicts = method === 'oplog' || method === 'tail';
  // A tailable cursor cannot seek to a value, so it starts at the oldest document and leaves out the lower ones.
  const floor = evicts && typeof from === 'object' && from.sortKey ? fieldOrder.above(from.sortKey) : [];
  const wanted = forDriver(settings.filter, server);
  const filter = floor.length > 0 ? { $and: [wanted, ...floor] } : wanted;
  const selection = new Selection(key, filter, projection);

  const followers: Record<Method, () => BasicFollower> = {
    oplog: () => new OplogFollower(oplogStart(from, trackField), reachesInnerWrites(wanted)),
    tail: () =>
      new CappedFollower(typeof from === 'string' ? from : from.id ? { id: from.id } : 'earliest', { _id: 1 }),
    poll: () => new PollingFollower(typeof from === 'string' ? from : from.sortKey!, fieldOrder, pollIntervalMs),
    stream: () => followStream(from, fieldOrder, selection),
  };
  return {
    server,
    collection: collectionOf(server.db, name),
    follower: followers[method](),
    selection,
    cursors,
    evicts,
  };
}

async function chooseMethod({ db, kind, strictApi }: Server, name: string): Promise<Method> {
  if (db.databaseName === 'local' && name === 'oplog.rs') {
    if (kind === 'replica-set') return 'oplog';
    throw invalid('Only a member of a replica set has an oplog. Connect to one, or follow another collection.');
  }
  const info = await findCollection(db, name);
  if (info?.options?.capped && !strictApi) return 'tail';
  // Views, time series and the server's own databases have no change stream.
  const watchable = (info?.type ?? 'collection') === 'collection' && !/^(admin|config|local)$/.test(db.databaseName);
  return kind !== 'standalone' && watchable && !name.startsWith('system.') ? 'stream' : 'poll';
}

function followStream(from: From, fieldOrder: FieldOrder, { stages }: Selection): BasicFollower {
  const filter = stages.length > 0 ? { stages, options: defaultCollation } : undefined;
  if (from === 'now') return new StreamFollower(from, filter);
  if (from === 'earliest') return new CatchUpFollower({}, fieldOrder, filter);
  if (from.sortKey) return new CatchUpFollower(from, fieldOrder, filter);
  return new StreamFollower({ id: from.id!, time: from.time! }, filter);
}

/** `find` uses the collection's collation by default. A change stream must be given it. */
const defaultCollation: StreamFilter['options'] = async (attempt) => {
  const info = await attempt.reply(findCollection(attempt.db, attempt.collection.collectionName));
  const collation = info?.options?.collation as CollationOptions | undefined;
  return info && (collation ? { collation } : {});
};

function oplogStart(from: From, trackField: string): OplogStart {
  if (from === 'now') return from;
  if (from !== 'earliest' && from.time !== undefined) return { time: from.time, anchored: true };
  if (from === 'earliest' || trackField !== 'ts') return { time: 1n, anchored: false };
  const ts = from.sortKey!.value as Timestamp;
  if (ts._bsontype === 'Timestamp') return { time: timeOf(ts), anchored: false };
  throw invalid("after is no Timestamp, as the oplog's ts is. Pass one, or a Date with trackField: 'wall'.");
}
