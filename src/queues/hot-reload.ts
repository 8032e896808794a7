// Hot reload runs a module again in the same process. Its old worker stays, and takes some of the jobs with the old code.
import { ignore } from '../base/async';
import { describe } from '../base/checks';
import type { QueueContext } from './context';
import type { JobHandler } from './types';

/** Where `work` was called. */
interface Origin {
  url: string;
  /** Of the file's text. */
  hash: string | undefined;
  line: number | null;
  /** The call is in no function, so it normally runs once each time that its module is loaded. */
  isTopLevel: boolean;
}

interface StartedWorker {
  queue: string;
  handlers: Map<string, JobHandler>;
  origin: Origin | undefined;
  closed: AbortSignal;
}

/** What other copies of the library may read too, so it changes only together with the symbol's name. */
interface Entry extends Origin {
  /** The collection, the queue and the file. */
  subject: string;
  startedAt: bigint;
  /** The text of each handler that has a name. */
  sources: Map<string, string>;
}

/** A reload may load the library again too, so the list is kept on the process. */
const OPEN_WORKERS = Symbol.for('graphql-mongodb-events.open-workers');
/** Workers that start sooner after each other come from one loop. */
const MIN_RELOAD_NS = 100_000_000n;

export function callerOf(method: (...args: never[]) => unknown): Origin | undefined {
  const earlier = Object.getOwnPropertyDescriptor(Error, 'prepareStackTrace');
  const holder: { stack?: NodeJS.CallSite[] } = {};
  try {
    Error.prepareStackTrace = (_, sites) => sites;
    Error.captureStackTrace(holder, method);
    const site = holder.stack![0]!;
    const isTopLevel =
      site.getFunctionName() === null && site.getEnclosingLineNumber() === 1 && site.getEnclosingColumnNumber() === 1;
    return {
      url: String(site.getScriptNameOrSourceURL()),
      hash: site.getScriptHash(),
      line: site.getLineNumber(),
      isTopLevel,
    };
  } catch {
    // Not every runtime has call sites.
    return undefined;
  } finally {
    if (earlier) Reflect.defineProperty(Error, 'prepareStackTrace', earlier);
    else Reflect.deleteProperty(Error, 'prepareStackTrace');
  }
}

/** Warns if an earlier version of the calling module still has a worker on this queue. */
export function warnOfHotReload(
  { store, warn }: QueueContext,
  { queue, handlers, origin, closed }: StartedWorker,
): void {
  if (!origin) return;
  const startedAt = process.hrtime.bigint();
  const open = ((process as { [OPEN_WORKERS]?: Set<Entry> })[OPEN_WORKERS] ??= new Set());
  store.table
    .run(async ({ namespace }) => namespace)
    .then((namespace) => {
      if (closed.aborted) return;
      const named = [...handlers.values()].filter(({ name }) => name !== '');
      const entry: Entry = {
        ...origin,
        subject: JSON.stringify([namespace, queue, origin.url.replace(/\?.*/, '')]),
        startedAt,
        sources: new Map(named.map((handler) => [handler.name, String(handler)])),
      };
      if ([...open].some((old) => isReloadOf(old, entry)))
        warn(
          `The queue ${describe(queue)} still has a worker from an earlier load of the same module, which goes on running jobs ` +
            'with the old code. Close it before a hot reload: keep the worker on globalThis, or use the dispose hook of your bundler.',
        );
      open.add(entry);
      closed.addEventListener('abort', () => open.delete(entry));
    }, ignore);
}

function isReloadOf(old: Entry, now: Entry): boolean {
  if (old.subject !== now.subject) return false;
  if (old.url !== now.url || old.hash !== now.hash) return true;
  if (old.line !== now.line) return false;
  const hasNewHandler = [...now.sources].some(([name, source]) => (old.sources.get(name) ?? source) !== source);
  return now.startedAt - old.startedAt > MIN_RELOAD_NS && (now.isTopLevel || hasNewHandler);
}
