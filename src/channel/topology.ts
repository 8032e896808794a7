import type { MongoClient, TopologyDescription, TopologyDescriptionChangedEvent } from 'mongodb';

const EVENT = 'topologyDescriptionChanged';

/** One listener on each client serves all our instances, however many share it. */
const watched = new WeakMap<MongoClient, { listeners: Set<() => void>; stop: () => void }>();

/** Calls `listener` whenever a server starts to take the client's writes: after an election, a restart or a cut. */
export function watchPrimary(client: MongoClient, listener: () => void): () => void {
  const watch = watched.get(client) ?? startWatching(client);
  watch.listeners.add(listener);
  return () => {
    if (watch.listeners.delete(listener) && watch.listeners.size === 0) watch.stop();
  };
}

function startWatching(client: MongoClient): { listeners: Set<() => void>; stop: () => void } {
  const listeners = new Set<() => void>();
  const onChange = ({ previousDescription, newDescription }: TopologyDescriptionChangedEvent): void => {
    const primary = primaryOf(newDescription);
    if (primary && primary !== primaryOf(previousDescription)) for (const listener of listeners) listener();
  };
  const stop = (): void => {
    client.off(EVENT, onChange);
    watched.delete(client);
  };
  client.on(EVENT, onChange);
  watched.set(client, { listeners, stop });
  return { listeners, stop };
}

function primaryOf({ servers }: TopologyDescription): string | undefined {
  for (const { type, address, electionId } of servers.values()) {
    if (type === 'RSPrimary' || type === 'Standalone') return `${address} ${electionId?.toHexString()}`;
  }
  return undefined;
}
