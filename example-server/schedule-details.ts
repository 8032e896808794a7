// What the page says about schedules, beyond the ready-made schema. It shares its wording with the dashboard and the
// command line, so unlike the other files here it imports from inside the package.
import type { MongodbPubSub, Schedule, Scheduler } from 'graphql-mongodb-events';
import type { AccessRequest } from 'graphql-mongodb-events/graphql';
import { describeCron } from '../src/operations/cron-words';
import { changeSchedule, type ScheduleAction } from '../src/operations/schedule-outcomes';
import { readPauseAll, readStorage } from '../src/operations/storage';
import { LIMITS } from './config';
import { hide, refusal } from './errors';
import type { SchemaPart } from './notes';

const typeDefs = /* GraphQL */ `
  type CronDescription {
    "Null if no short sentence is true to the expression's runs."
    words: String
    warnings: [String!]!
  }
  type SchedulerState {
    "The database's time, by which schedules fire."
    now: DateTime!
    "Whether pauseAll() keeps every schedule from firing."
    isPaused: Boolean!
  }
  enum ScheduleAction {
    PAUSE
    RESUME
    TRIGGER
    CANCEL
  }
  type ScheduleOutcome {
    "Whether the action has had its usual effect."
    done: Boolean!
    message: String!
  }
  type Schedule {
    "Of its cron expression, if it has one."
    description: CronDescription
  }
  type Query {
    scheduler: SchedulerState!
    describeCron(cron: String!, timezone: String): CronDescription!
  }
  type Mutation {
    "As pauseSchedule and the like, and says what has come of it."
    changeSchedule(key: ID!, action: ScheduleAction!): ScheduleOutcome!
  }
`;

interface Parts {
  pubsub: MongodbPubSub;
  scheduler: Scheduler;
  authorize: (request: AccessRequest) => boolean;
  onChange: () => void;
}

export function createScheduleDetails({ pubsub, scheduler, authorize, onChange }: Parts): SchemaPart {
  const resolvers = {
    Schedule: { description: ({ cron, timezone, key }: Schedule) => (cron ? describeCron(cron, timezone, key) : null) },
    Query: {
      scheduler: () =>
        readStorage(pubsub, async (storage, now) => ({
          now: new Date(now),
          isPaused: await readPauseAll(storage),
        })).catch(hide),
      describeCron(_: unknown, { cron, timezone }: { cron: string; timezone?: string | null }) {
        if (cron.length <= LIMITS.nameLength) return describeCron(cron, timezone ?? undefined);
        return { words: null, warnings: [] };
      },
    },
    Mutation: {
      async changeSchedule(_: unknown, args: { key: string; action: string }) {
        const { key } = args;
        const action = args.action.toLowerCase() as ScheduleAction;
        if (key === '' || key.length > LIMITS.nameLength)
          throw refusal('BAD_USER_INPUT', `A key has 1 to ${LIMITS.nameLength} characters.`);
        const stored = await scheduler.get(key).catch(hide);
        if (stored && !authorize({ action, topic: stored.topic }))
          throw refusal('FORBIDDEN', `You do not have the permission "${action}" for this schedule.`);
        const { kind, message } = await changeSchedule({ pubsub, scheduler }, action, key)
          .catch(hide)
          .finally(onChange);
        return { done: kind === 'done', message };
      },
    },
  };
  return { typeDefs, resolvers };
}
