import { type Client, type ClientOptions, createClient } from 'graphql-ws';

export interface GraphQLFailure {
  message: string;
  extensions?: { code?: string; argument?: string };
}

export class ApiError extends Error {
  /** The argument that the server refused, if it names one. */
  readonly argument: string | undefined;

  constructor({ message, extensions }: GraphQLFailure) {
    super(message);
    this.argument = extensions?.argument;
  }
}

export function saveToken(token: string): void {
  sessionStorage.setItem('token', token);
}

function credentials(): Record<string, string> {
  const token = sessionStorage.getItem('token');
  return token ? { authorization: `Bearer ${token}` } : {};
}

export function post(body: object, headers?: Record<string, string>): Promise<Response> {
  return fetch('/graphql', {
    method: 'POST',
    headers: { 'content-type': 'application/json', ...credentials(), ...headers },
    body: JSON.stringify(body),
  });
}

export async function request<Data>(query: string, variables?: object): Promise<Data> {
  const { data, errors } = await post({ query, variables }).then(
    (response) => response.json() as Promise<{ data: Data; errors?: GraphQLFailure[] }>,
    () => Promise.reject(new Error('The server is not reachable. Try again when it is back.')),
  );
  if (errors?.[0]) throw new ApiError(errors[0]);
  return data;
}

export function createSocketClient(options?: Partial<ClientOptions>): Client {
  return createClient({
    url: `${location.origin.replace('http', 'ws')}/graphql`,
    connectionParams: credentials,
    ...options,
  });
}
