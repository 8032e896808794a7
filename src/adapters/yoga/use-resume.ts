import type { AnyPayload } from '../../bus/types';
import { isInterruption, readRequest, type Result } from '../../graphql/resume/protocol';
import { type Operation, type ResumeOptions, Resumer } from '../../graphql/resume/resumer';
import { eventStreamResponse, type CursorFormat, type FetchApi, RECONNECT } from './event-stream-response';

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
  const formats = new WeakMap<object, CursorFormat>();

  return {
    onSubscribe({ args, subscribeFn, setSubscribeFn }) {
      const { request, params } = (args as Operation).contextValue as YogaContext;
      const resume = params?.extensions?.resume;
      const format = request && formatOf(request, resume != null);
      if (!format) return;
      formats.set(request, format);
      setSubscribeFn(async (operation: Operation) => {
        const requested = format === 'extensions' ? readRequest(resume) : { after: lastEventId(request) };
        if ('refusal' in requested)
          return only({ errors: [{ message: requested.refusal, extensions: { code: 'BAD_USER_INPUT' } }] });
        try {
          return await resumer.subscribe(requested.after, operation, {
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
      const format = formats.get(request);
      if (!format || !(Symbol.asyncIterator in (result as object))) return;
      const respond = (frames: AsyncIterable<Result>, fetchApi: FetchApi): Response =>
        eventStreamResponse(frames, format, fetchApi, request.signal);
      setResultProcessor(respond, 'text/event-stream');
    },
  };
}

/** Gives nothing for a client that cannot resume. It is served as if there were no plugin. */
function formatOf({ method, headers }: HttpRequest, wantsResume: boolean): CursorFormat | undefined {
  if (!headers.get('accept')?.includes('text/event-stream')) return undefined;
  if (wantsResume) return 'extensions';
  // An EventSource cannot ask to resume, and can only GET. The client of graphql-sse names a content type even then.
  if (method !== 'GET') return undefined;
  return headers.get('content-type') === null ? 'event-source' : 'ids';
}

/** A new EventSource cannot set the header, so it uses the URL. When it reconnects, the header has the newer cursor. */
function lastEventId({ url, headers }: HttpRequest): string | null {
  return headers.get('last-event-id') || new URL(url).searchParams.get('lastEventId') || null;
}

async function* only(frame: Result): AsyncGenerator<Result> {
  yield frame;
}
