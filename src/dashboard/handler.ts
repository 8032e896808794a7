import type { IncomingMessage, ServerResponse } from 'node:http';
import { checkFunction, checkOptions, describe } from '../base/checks';
import { invalid, toError } from '../base/errors';
import { busOf } from '../bus/bus';
import { loadPage } from './built-page';
import type { Exchange } from './exchange';
import { fetchExchange, isFetchRequest } from './fetch-exchange';
import { isOwnOrigin, Refusal, routeOf, send, sendError, sendJson } from './http';
import { isBelowMount, nodeExchange } from './node-exchange';
import { createRoutes } from './routes';
import { ServerTime } from './server-time';
import { Tails } from './tails';
import type { DashboardAccess, DashboardFetchHandler, DashboardHandler, DashboardOptions } from './types';

type Next = (error?: unknown) => void;

/**
 * A request handler that serves the dashboard. It has one address, and tells its routes apart by the query, so it need
 * not know where it is mounted. It reads no request body.
 */
export function createDashboard<Incoming extends IncomingMessage = IncomingMessage>(
  options: DashboardOptions<Incoming>,
): DashboardHandler<Incoming>;
/** Given a `Request`, as by Next.js or Yoga, the handler resolves with a `Response`. */
export function createDashboard<Incoming extends Request = Request>(
  options: DashboardOptions<Incoming>,
): DashboardFetchHandler<Incoming>;
export function createDashboard(options: DashboardOptions<IncomingMessage | Request>): unknown {
  checkDashboardOptions(options);
  const { authorize } = options;
  const time = new ServerTime(busOf(options.pubsub).database);
  const routes = createRoutes(options, time);
  const tails = new Tails(options.pubsub);

  async function accessOf(request: IncomingMessage | Request): Promise<DashboardAccess> {
    const access: unknown = (await authorize(request)) ?? false;
    if (access === 'read' || access === 'write' || access === false) return access;
    throw invalid(`The dashboard's authorize gave ${describe(access)}. Return 'read', 'write' or false.`);
  }

  async function answer(
    request: IncomingMessage | Request,
    exchange: Exchange,
    access: DashboardAccess,
  ): Promise<void> {
    if (!access) throw new Refusal(403, 'You may not see this dashboard. Sign in, and load the page again.');
    const { name, query } = routeOf(exchange);
    if (name === null) {
      checkMethod(exchange, 'GET', 'HEAD');
      const { html, policy } = await loadPage();
      const headers = { 'Content-Type': 'text/html; charset=utf-8', 'Content-Security-Policy': policy };
      return send(exchange, 200, headers, html);
    }
    // Reads too, since the application's own CORS headers may let another site see them.
    if (!isOwnOrigin(exchange))
      throw new Refusal(403, 'Requests from another origin are refused. A proxy must pass the Host header on.');
    if (name === 'tail') {
      checkMethod(exchange, 'GET');
      return tails.open(query.get('glob') ?? '*', exchange, async () => (await accessOf(request)) !== false);
    }
    const route = routes.get(name);
    if (!route) throw new Refusal(404, `This dashboard has no route ${describe(name)}. Load the page again.`);
    checkMethod(exchange, route.writes ? 'POST' : 'GET');
    if (route.writes && access !== 'write') throw new Refusal(403, 'You have read access, which changes nothing.');
    sendJson(exchange, await route.run(query, access), time.now());
  }

  function handle(request: IncomingMessage | Request, exchange: Exchange, next?: Next): void {
    accessOf(request).then(
      (access) => answer(request, exchange, access).catch((error: unknown) => sendError(exchange, error)),
      (error: unknown) => {
        if (next) return next(toError(error));
        // Its message is for the application's log, and not for a visitor whom nobody has let in.
        process.emitWarning(`The dashboard refused a request, because authorize failed: ${toError(error).message}`);
        sendError(exchange, new Refusal(500, "The dashboard's authorize function failed. See the server's log."));
      },
    );
  }

  return (request: IncomingMessage | Request, response?: ServerResponse, next?: Next): Promise<Response> | void => {
    if (isFetchRequest(request)) return new Promise((respond) => handle(request, fetchExchange(request, respond)));
    if (typeof response?.writeHead !== 'function') {
      throw invalid(
        "The dashboard was called with neither a Request nor Node's request and response. " +
          "Pass the host's raw ones, such as c.req.raw in Hono, or request.raw and reply.raw in Fastify.",
      );
    }
    if (next && isBelowMount(request)) return next();
    handle(request, nodeExchange(request, response), next);
  };
}

function checkMethod({ method }: Exchange, ...allowed: string[]): void {
  if (!allowed.includes(method)) throw new Refusal(405, `Use ${allowed[0]} here.`, { Allow: allowed.join(', ') });
}

function checkDashboardOptions(options: Partial<Record<keyof DashboardOptions, unknown>>): void {
  checkOptions('the options of createDashboard', options, ['pubsub', 'scheduler', 'queues', 'authorize']);
  const { pubsub, scheduler, queues, authorize } = options;
  // By a method, because the ES module and CommonJS builds each have their own classes.
  const has = (value: unknown, method: string): boolean =>
    typeof (value as Record<string, unknown> | undefined)?.[method] === 'function';
  if (!has(pubsub, 'messages')) throw invalid('pubsub is not a MongodbPubSub. Pass { pubsub: new MongodbPubSub(…) }.');
  if (scheduler != null && !has(scheduler, 'trigger'))
    throw invalid('scheduler is not a Scheduler. Pass new Scheduler({ pubsub }), or leave it out.');
  if (queues != null && !has(queues, 'work'))
    throw invalid('queues is not a WorkQueues. Pass new WorkQueues({ pubsub }), or leave it out.');
  if (authorize == null) {
    throw invalid(
      "authorize is missing, and the dashboard shows every payload. Pass a function of the request that returns 'read', 'write' or false.",
    );
  }
  checkFunction('authorize', authorize);
}
