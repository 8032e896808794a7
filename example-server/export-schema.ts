import { GraphQLError } from 'graphql';
import { type JobRecord, MongodbEventsError, type WorkQueues } from 'graphql-mongodb-events';
import { LIMITS } from './config';
import { hide, refusal } from './errors';
import { addExport, QUEUE } from './exports';

type Resolvers = Record<string, Record<string, object>>;

const JOB_ID = /^[\w-]{1,64}$/;

const typeDefs = /* GraphQL */ `
  enum ExportState {
    WAITING
    RUNNING
    DONE
    CANCELLED
    FAILED
  }
  "A job that pretends to export something."
  type Export {
    id: ID!
    state: ExportState!
    percent: Int!
  }
  type Mutation {
    "Starts a job that takes 1 to ${LIMITS.exportSeconds} seconds."
    startExport(seconds: Int! = 10): Export!
    "Whether there was such an export, and it had not ended."
    cancelExport(id: ID!): Boolean!
  }
  type Subscription {
    "The export as it is now, and after each change until it ends."
    export(id: ID!): Export!
  }
`;

const STATES = { waiting: 'WAITING', running: 'RUNNING', done: 'DONE', dead: 'FAILED' };

export function createExportSchema(queues: WorkQueues): { typeDefs: string; resolvers: Resolvers } {
  const resolvers = {
    Export: {
      state: ({ state, cancelled }: JobRecord): string => (cancelled ? 'CANCELLED' : STATES[state]),
      percent: ({ progress }: JobRecord): number => Math.floor(Number(progress ?? 0)),
    },
    Mutation: {
      async startExport(_: unknown, { seconds }: { seconds: number }): Promise<JobRecord> {
        if (seconds < 1 || seconds > LIMITS.exportSeconds) {
          const message = `seconds is ${seconds}. Use 1 to ${LIMITS.exportSeconds}.`;
          throw new GraphQLError(message, { extensions: { code: 'BAD_USER_INPUT', argument: 'seconds' } });
        }
        const record = await addExport(queues, seconds).catch(hide);
        if (record) return record;
        throw refusal('TOO_MANY_JOBS', `${LIMITS.exports} exports are under way. Cancel one, or try again later.`);
      },
      // Without the queue, an id would reach any job of the database.
      cancelExport: async (_: unknown, { id }: { id: string }): Promise<boolean> =>
        JOB_ID.test(id) && (await queues.cancel({ id, queue: QUEUE }).catch(hide)) > 0,
    },
    Subscription: {
      export: {
        subscribe(_: unknown, { id }: { id: string }): AsyncIterable<JobRecord> {
          if (!JOB_ID.test(id)) throw notFound();
          return onlyExports(queues.watch(id));
        },
        resolve: (record: JobRecord): JobRecord => record,
      },
    },
  };
  return { typeDefs, resolvers };
}

/** A job of another queue looks like none. It is no generator, which would hold on until the job's next change. */
function onlyExports(records: AsyncIterableIterator<JobRecord>): AsyncIterableIterator<JobRecord> {
  return {
    async next() {
      const step = await records.next().catch((error: unknown) => {
        // withResume has the client try again after CLOSED.
        throw error instanceof MongodbEventsError && error.code === 'CLOSED' ? error : notFound();
      });
      if (step.done || step.value.queue === QUEUE) return step;
      await records.return!();
      throw notFound();
    },
    return: () => records.return!(),
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

function notFound(): GraphQLError {
  return refusal('NOT_FOUND', 'There is no such export, or it has made room for newer ones. Start another.');
}
