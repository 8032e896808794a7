import { childConfig, tellParent } from '../../../scripts/child';
import { MongodbPubSub } from '../../../src';

export const pubsub = new MongodbPubSub({ uri: childConfig<any>().uri });

/** Tells the parent the server's address. Each message of the parent is then answered with the number of subscribers. */
export async function announce(origin: string) {
  pubsub.on('gap', () => {});
  process.on('message', () => void pubsub.ready().then(() => tellParent(pubsub.stats().subscribers)));
  await tellParent(`${origin}/graphql`);
}
