import type { AnyPayload } from '../../bus/types';
import { isInterruption, readRequest, type Result } from '../../graphql/resume/protocol';
import { type Operation, type ResumeOptions, Resumer } from '../../graphql/resume/resumer';
import { eventStreamResponse, type Dialect, type FetchApi, RECONNECT } from './event-stream-response';

interface SubscribeEvent {
  args: AnyPayload;
  subscribeFn: (args: AnyPayload) => unknown;
  setSubscribeFn: (subscribe: (args: AnyPayload) => AnyPayload) => void;
}

interface ResultEvent {
  request: { signal: AbortSignal };
  result: unknown;
  setResultProcessor: (processor: (result: AnyPayload, fetchApi: AnyPayload) => AnyPayload, mediaType: string) => void;
}

/** What Yoga takes in `plugins`. */
interface ResumePlugin {
  onSubscribe(event: SubscribeEvent): void;
  onResultProcess(event: ResultEvent): void;
}

interface HttpRequest {
  url: string;
  method: string;
  headers: { get(name: string): string | null };
}

interface YogaContext {
  request?: HttpRequest;
  params?: { extensions?: { resume?: unknown } | null };
}

/** A plugin for GraphQL Yoga, with which an `EventSource` or a resuming client that reconnects gets what it has missed. */
export function useResume<Context = AnyPayload>(options: ResumeOptions<Context>): ResumePlugin {
  const resumer = new Resumer('useResume', options);
  const dialects = new WeakMap<object, Dialect>();

  return {
    onSubscribe({ args, subscribeFn, setSubscribeFn }) {
      const { request, params } = (args as Operation).contextValue as YogaContext;
      const resume = params?.extensions?.resume;
      const dialect = request && dialectOf(request, resume != null);
      if (!dialect) return;
      dialects.set(request, dialect);
      setSubscribeFn(async (operation: Operation) => {
        const asked = dialect === 'extensions' ? readRequest(resume) : { after: lastEventId(request) };
        if ('refusal' in asked)
          return only({ errors: [{ message: asked.refusal, extensions: { code: 'BAD_USER_INPUT' } }] });
        try {
          return await resumer.subscribe(asked.after, operation, {
            subscribe: () => subscribeFn(operation),
            interrupt: () => RECONNECT,
            forClient: (error) => error,
          });
        } catch (error) {
          if (isInterruption(error)) return only(RECONNECT);
          throw error;
        }
      });
    },

    onResultProcess({ request, result, setResultProcessor }) {
      const dialect = dialects.get(request);
      if (!dialect || !(Symbol.asyncIterator in (result as object))) return;
      const respond = (frames: AsyncIterable<Result>, fetchApi: FetchApi): Response =>
        eventStreamResponse(frames, dialect, fetchApi, request.signal);
      setResultProcessor(respond, 'text/event-stream');
    },
  };
}

/** Other clients are served as without the plugin. */
function dialectOf({ method, headers }: HttpRequest, hasAsked: boolean): Dialect | undefined {
  if (!headers.get('accept')?.includes('text/event-stream')) return undefined;
  if (hasAsked) return 'extensions';
  // An EventSource cannot ask to resume, and can only GET. The client of graphql-sse names a content type even then.
  if (method !== 'GET') return undefined;
  return headers.get('content-type') === null ? 'event-source' : 'ids';
}

/** A new EventSource cannot set the header. Once it reconnects by itself, the header is the later of the two. */
function lastEventId({ url, headers }: HttpRequest): string | null {
  return headers.get('last-event-id') || new URL(url).searchParams.get('lastEventId') || null;
}

async function* only(frame: Result): AsyncGenerator<Result> {
  yield frame;
}
