import type { MongoClient, TopologyDescription, TopologyDescriptionChangedEvent } from 'mongodb';

const EVENT = 'topologyDescriptionChanged';

export interface PrimaryListener {
  /** A server has started to take the client's writes: after an election, a restart or a broken connection. */
  found(): void;
  /** The driver no longer knows of a primary or a router. */
  lost(): void;
}

interface Watch {
  listeners: Set<PrimaryListener>;
  latest?: TopologyDescription;
  stop(): void;
}

/** Instances that share a client also share one listener on it, so that Node does not warn of too many. */
const watched = new WeakMap<MongoClient, Watch>();

/** Returns a function that stops watching. */
export function watchPrimary(client: MongoClient, listener: PrimaryListener): () => void {
  const watch = watched.get(client) ?? startWatching(client);
  watch.listeners.add(listener);
  return () => {
    if (watch.listeners.delete(listener) && watch.listeners.size === 0) watch.stop();
  };
}

/** Why a watched client has no primary, as far as its monitors know. */
export function whyUnreachable(client: MongoClient): string | undefined {
  const latest = watched.get(client)?.latest;
  if (!latest || primaryOf(latest)) return undefined;
  return [...latest.servers.values()].find(({ error }) => error)?.error?.message;
}

function startWatching(client: MongoClient): Watch {
  const onChange = ({ previousDescription, newDescription }: TopologyDescriptionChangedEvent): void => {
    watch.latest = newDescription;
    const primary = primaryOf(newDescription);
    if (primary && primary !== primaryOf(previousDescription)) for (const each of watch.listeners) each.found();
    if (isWritable(previousDescription) && !isWritable(newDescription)) for (const each of watch.listeners) each.lost();
  };
  const watch: Watch = {
    listeners: new Set(),
    stop() {
      client.off(EVENT, onChange);
      watched.delete(client);
    },
  };
  client.on(EVENT, onChange);
  watched.set(client, watch);
  return watch;
}

function isWritable({ servers }: TopologyDescription): boolean {
  return [...servers.values()].some((server) => server.isWritable);
}

function primaryOf({ servers }: TopologyDescription): string | undefined {
  for (const { type, address, electionId } of servers.values()) {
    if (type === 'RSPrimary' || type === 'Standalone') return `${address} ${electionId?.toHexString()}`;
  }
  return undefined;
}
