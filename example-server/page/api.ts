import { type Client, type ClientOptions, createClient } from 'graphql-ws';
import { credentials, tokenProblem } from './token';

/** The codes of errors that go away without a change to the request. The first two are this page's own. */
const OUTAGES = ['UNREACHABLE', 'LOCKED', 'TIMEOUT', 'CLOSED', 'BACKLOG_FULL', 'INTERNAL_SERVER_ERROR'];

export interface GraphQLFailure {
  message: string;
  extensions?: { code?: string; argument?: string };
}

export class ApiError extends Error {
  /** The argument that the server refused, if it names one. */
  readonly argument: string | undefined;
  readonly isOutage: boolean;

  constructor({ message, extensions }: GraphQLFailure) {
    super(message);
    this.argument = extensions?.argument;
    this.isOutage = OUTAGES.includes(extensions?.code ?? '');
  }
}

/** A subscription ends with a list of errors, or with an event of the socket. */
export function toApiError(errors: unknown, fallback: string): ApiError {
  return new ApiError((errors as GraphQLFailure[] | undefined)?.[0] ?? { message: fallback });
}

/** Resolves with the server's answer. One of `headers` replaces the page's own, whatever the case of its name. */
export async function post(
  body: object,
  headers: Record<string, string> = {},
): Promise<{ status: number; result: { data?: unknown; errors?: GraphQLFailure[] } }> {
  const all = new Headers({ 'content-type': 'application/json', ...credentials() });
  for (const [name, value] of Object.entries(headers)) all.set(name, value);
  try {
    const response = await fetch('/graphql', { method: 'POST', headers: all, body: JSON.stringify(body) });
    // A proxy answers with a page of its own while the server is away, and that is not JSON.
    return { status: response.status, result: (await response.json()) as object };
  } catch {
    const message = 'The server is not reachable. Try again when it is back.';
    throw new ApiError({ message, extensions: { code: 'UNREACHABLE' } });
  }
}

export async function request<Data>(query: string, variables?: object): Promise<Data> {
  const { status, result } = await post({ query, variables });
  if (status === 401) throw new ApiError({ message: tokenProblem(), extensions: { code: 'LOCKED' } });
  if (result.errors?.[0]) throw new ApiError(result.errors[0]);
  return result.data as Data;
}

export function createSocketClient(options?: Partial<ClientOptions>): Client {
  return createClient({
    url: `${location.origin.replace('http', 'ws')}/graphql`,
    connectionParams: credentials,
    ...options,
  });
}
