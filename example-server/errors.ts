import { GraphQLError } from 'graphql';

export function refusal(code: string, message: string): GraphQLError {
  return new GraphQLError(message, { extensions: { code } });
}

/** The database's errors may name its hosts. */
export function hide(error: unknown): never {
  console.error(error);
  throw refusal('INTERNAL_SERVER_ERROR', 'The server could not do this. Its log has the cause.');
}
