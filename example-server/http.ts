import { ApolloServer } from '@apollo/server';
import { ApolloServerPluginLandingPageDisabled } from '@apollo/server/plugin/disabled';
import { ApolloServerPluginDrainHttpServer } from '@apollo/server/plugin/drainHttpServer';
import { expressMiddleware } from '@as-integrations/express5';
import express, { type ErrorRequestHandler, type Request, type Response } from 'express';
import type { GraphQLSchema } from 'graphql';
import { createDashboard, type DashboardOptions } from 'graphql-mongodb-events/dashboard';
import type { Server } from 'node:http';
import { type Config, LIMITS } from './config';
import { hasToken, isOwnOrigin } from './guards';
import { pages } from './pages';

/** Serves Apollo at /graphql, /health, the dashboard and the pages. Stopping Apollo lets requests finish, and closes `server`. */
export async function serveHttp(
  server: Server,
  schema: GraphQLSchema,
  config: Config,
  parts: Omit<DashboardOptions, 'authorize'>,
): Promise<ApolloServer> {
  const apollo = new ApolloServer({
    schema,
    introspection: true,
    includeStacktraceInErrorResponses: false,
    parseOptions: { maxTokens: LIMITS.documentTokens },
    stopOnTerminationSignals: false,
    plugins: [
      ApolloServerPluginDrainHttpServer({ httpServer: server, stopGracePeriodMillis: 5000 }),
      ApolloServerPluginLandingPageDisabled(),
    ],
  });
  await apollo.start();

  const app = express().disable('x-powered-by');
  app.get('/health', async (_request, response) => {
    // This route needs no token, and the report's error may name the database's hosts.
    const { ok } = await parts.pubsub.health();
    response.set('Cache-Control', 'no-store');
    response.status(ok ? 200 : 503).json({ status: ok ? 'ok' : 'database unreachable' });
  });
  app.use(
    '/graphql',
    (request, response, next) => {
      if (!isOwnOrigin(request, config)) return refuse(response, 403, 'Requests from other sites are refused.');
      if (hasToken(request.headers.authorization, config)) return next();
      refuse(response.set('WWW-Authenticate', 'Bearer'), 401, 'Send the header Authorization: Bearer <API_TOKEN>.');
    },
    express.json({ limit: LIMITS.requestBytes }),
    (request, _response, next) => {
      // Express leaves it undefined for a GET, which Apollo takes for a missing parser.
      request.body ??= {};
      next();
    },
    expressMiddleware(apollo),
  );
  const authorize = (request: Request): 'write' | false => {
    const { token } = request.query;
    return isOwnOrigin(request, config) && hasToken(typeof token === 'string' && `Bearer ${token}`, config) && 'write';
  };
  app.use('/dashboard', createDashboard({ ...parts, authorize }));
  app.use(pages(), onError);
  server.on('request', app);
  return apollo;
}

/** Express's own handler would send the stack. */
const onError: ErrorRequestHandler = (error: Error & { status?: number }, _request, response, next) => {
  const { status = 500, message } = error;
  if (response.headersSent) return next(error);
  if (status === 413)
    return refuse(response, status, `The body is too large. Send at most ${LIMITS.requestBytes} bytes.`);
  if (status >= 500) console.error(error);
  refuse(response, status, status < 500 ? message : 'Internal server error');
};

function refuse(response: Response, status: number, message: string): void {
  response.status(status).json({ errors: [{ message }] });
}
