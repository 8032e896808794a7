import { GraphQLError } from 'graphql';
import { MongodbEventsError } from 'graphql-mongodb-events';

export function refusal(code: string, message: string): GraphQLError {
  return new GraphQLError(message, { extensions: { code } });
}

/** The database's errors may name its hosts. */
export function hide(error: unknown): never {
  console.error(error);
  if (error instanceof MongodbEventsError && error.code === 'TIMEOUT')
    throw refusal(
      'TIMEOUT',
      'The database did not answer, so it is unknown whether this took effect. Try again later.',
    );
  throw refusal('INTERNAL_SERVER_ERROR', 'The server could not do this. Its log has the cause.');
}
