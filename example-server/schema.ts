import { makeExecutableSchema } from '@graphql-tools/schema';
import type { GraphQLSchema } from 'graphql';
import { type Message, type MongodbPubSub, type Scheduler, withFilter, type WorkQueues } from 'graphql-mongodb-events';
import { type AccessRequest, createEventsSchema } from 'graphql-mongodb-events/graphql';
import { createExportSchema } from './export-schema';
import type { SchemaPart } from './notes';
import { createScheduleDetails } from './schedule-details';

const SCHEDULES_CHANGED = 'internal.schedules-changed';

const typeDefs = /* GraphQL */ `
  type Subscription {
    "The payload of each message on the topic announcement."
    announcement: JSON
    "The events of the topics that a glob matches, beginning with those that the channel still holds."
    feed(glob: String!): TopicEvent!
    "Fires at the start, and whenever one of these servers has changed or fired a schedule."
    schedulesChanged: Boolean!
  }
`;

/** Clients may watch `system.` topics and do anything with their own. `internal.` ones are hidden, even from patterns. */
function authorize({ action, topic }: AccessRequest): boolean {
  if (topic.startsWith('internal.')) return false;
  return !topic.startsWith('system.') || action === 'subscribe' || action === 'read';
}

export function createSchema(
  pubsub: MongodbPubSub,
  scheduler: Scheduler,
  queues: WorkQueues,
  notes: SchemaPart,
): GraphQLSchema {
  const events = createEventsSchema({ pubsub, scheduler, authorize });
  const jobs = createExportSchema(queues);
  const announceChange = (): void => void pubsub.publish(SCHEDULES_CHANGED, true).catch(console.error);
  scheduler.on('fired', announceChange);
  const details = createScheduleDetails({ pubsub, scheduler, authorize, onChange: announceChange });

  const resolvers = {
    Subscription: {
      announcement: {
        subscribe: () => pubsub.asyncIterator('announcement'),
        resolve: (payload: unknown) => payload,
      },
      feed: {
        subscribe: withFilter(
          (_, { glob }: { glob: string }) => pubsub.messages(glob, { pattern: true, after: 'earliest' }),
          ({ topic }: Message) => authorize({ action: 'subscribe', topic }),
        ),
        resolve: (message: Message) => message,
      },
      schedulesChanged: {
        subscribe: () => {
          const changes = pubsub.asyncIterator(SCHEDULES_CHANGED, { bufferSize: 1, overflow: 'drop-oldest' });
          announceChange();
          return changes;
        },
        resolve: () => true,
      },
    },
    Mutation: Object.fromEntries(
      (['scheduleTopic', 'cancelSchedule', 'pauseSchedule', 'resumeSchedule', 'triggerSchedule'] as const).map(
        (name) => {
          const resolve = events.resolvers.Mutation[name];
          return [name, (...args: Parameters<typeof resolve>) => resolve(...args).finally(announceChange)];
        },
      ),
    ),
  };
  return makeExecutableSchema({
    typeDefs: [events.typeDefs, details.typeDefs, jobs.typeDefs, notes.typeDefs, typeDefs],
    resolvers: [events.resolvers, details.resolvers, jobs.resolvers, notes.resolvers, resolvers],
  });
}
