import type { Document } from 'mongodb';
import { ignore } from '../base/async';
import { detach } from '../base/async-context';
import { describe } from '../base/checks';
import { invalid, MongodbEventsError } from '../base/errors';
import type { Dependent } from '../bus/bus';
import { query, type Source } from '../channel/reader';
import { collectionOf, Database, findCollection } from '../database/database';
import { checkCollection } from '../follow/options';
import { positionNow } from '../relay/position';
import { Relay } from '../relay/relay';
import { RELAYS } from '../relay/types';
import { Feed } from './feed';
import { checkFeedOptions, type FeedSettings } from './options';
import { PathProjection } from './projection';
import type { Changeable, ChangeFeed, ModelHandle, PublishChangesOptions } from './types';

const OWN_SUFFIXES = ['', '_jobs', '_schedules', '_bindings', '_meta', '_signals', '_outbox', '_relays'];

interface Model extends ModelHandle {
  schema?: { paths?: Record<string, { selected?: boolean }> };
}

/**
 * Publishes each insert, update, replace and delete in a collection, once and in commit order. Every process may call it
 * with the same `name`. It resolves when the position is stored, so that no later write can be missed.
 */
export async function publishChanges<Doc = Document>(
  collection: Changeable<Doc>,
  options: PublishChangesOptions<Doc>,
): Promise<ChangeFeed> {
  const settings = checkFeedOptions(options as PublishChangesOptions);
  const { bus } = settings;
  bus.checkOpen();
  bus.database.needServer('publishChanges');
  const model = typeof collection === 'function' ? (collection as Model) : undefined;
  const { name, connectionDb } = checkCollection(model?.collection ?? collection);
  if (model) warnOfHiddenFields(model, settings);

  // The collection may be on another cluster than the channel.
  const database = new Database({ connectionDb });
  const open: Source['open'] = async () => {
    const server = await database.server();
    return { server, collection: collectionOf(server.db, name) };
  };
  const feed = new Feed(settings, { database, open, forget: ignore });
  const relay = detach(() => new Relay(bus, feed));
  const close = async (): Promise<void> => {
    await relay.close();
    await database.close();
    bus.dependents.delete(dependent);
  };
  const dependent: Dependent = { stop: close, close };
  bus.dependents.add(dependent);

  try {
    const namespace = await checkSource(feed.source, settings);
    const position = await query(feed.source, positionNow);
    const { source } = await detach(() => relay.register(position));
    if (source !== namespace) {
      throw invalid(
        `The name ${describe(settings.name)} belongs to a feed of ${describe(source)}. Choose another, or delete ` +
          `{ _id: ${JSON.stringify(feed.id)} } from "${bus.channel.settings.name}_${RELAYS.suffix}".`,
      );
    }
  } catch (error) {
    await close();
    throw error;
  }
  relay.start();
  return { close, [Symbol.asyncDispose]: close };
}

/** Resolves with the collection's namespace, if it can be followed. */
async function checkSource(source: Source, { bus }: FeedSettings): Promise<string> {
  const { database } = source;
  const { server, collection } = await database.retry(() => source.open());
  if (server.kind === 'standalone') {
    throw new MongodbEventsError(
      'UNSUPPORTED',
      'publishChanges needs change streams, which a standalone server lacks. Run MongoDB as a replica set, which may ' +
        'have one member: start mongod with --replSet rs0, and run rs.initiate() once.',
    );
  }
  const { namespace, collectionName } = collection;
  await bus.database.retry(() => bus.channel.open());
  if (OWN_SUFFIXES.some((suffix) => namespace === bus.channel.namespace + suffix))
    throw invalid(`${describe(namespace)} belongs to the channel, so each change could cause another. Pass your own.`);
  const { type = 'collection' } = (await database.retry(() => findCollection(server.db, collectionName))) ?? {};
  if (type !== 'collection')
    throw invalid(`${describe(namespace)} is of the type "${type}", which has no change stream. Pass a collection.`);
  return namespace;
}

/** A change holds the stored document, which knows nothing of the schema. */
function warnOfHiddenFields({ modelName, schema }: Model, { bus, payload, projection }: FeedSettings): void {
  const kept = new PathProjection(projection);
  const hidden = Object.entries(schema?.paths ?? {}).filter(
    ([path, type]) => type.selected === false && kept.shows(path),
  );
  if (payload || hidden.length === 0) return;
  bus.warn(
    `The changes of ${modelName} are published with ${hidden.map(([path]) => path).join(', ')}, which the schema hides ` +
      'by select: false. Give publishChanges a projection that leaves that out, or a payload.',
  );
}
