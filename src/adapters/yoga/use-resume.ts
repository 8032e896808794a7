import type { AnyPayload } from '../../bus/types';
import { isInterruption, type Result } from '../../graphql/resume/protocol';
import { type Operation, type ResumeOptions, Resumer } from '../../graphql/resume/resumer';
import { eventStreamResponse, type FetchApi, RECONNECT } from './event-stream-response';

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
  method: string;
  headers: { get(name: string): string | null };
}

/** A plugin for GraphQL Yoga, with which an `EventSource` that reconnects gets what it has missed. */
export function useResume<Context = AnyPayload>(options: ResumeOptions<Context>): ResumePlugin {
  const resumer = new Resumer('useResume', options);
  const resuming = new WeakSet<object>();

  return {
    onSubscribe({ args, subscribeFn, setSubscribeFn }) {
      const { request } = (args as Operation).contextValue as { request?: HttpRequest };
      // An EventSource cannot ask to resume, and can only GET. Other clients are served as before.
      if (request?.method !== 'GET' || !request.headers.get('accept')?.includes('text/event-stream')) return;
      resuming.add(request);
      setSubscribeFn(async (operation: Operation) => {
        try {
          return await resumer.subscribe(request.headers.get('last-event-id') || null, operation, {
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
      if (!resuming.has(request) || !(Symbol.asyncIterator in (result as object))) return;
      const respond = (frames: AsyncIterable<Result>, fetchApi: FetchApi): Response =>
        eventStreamResponse(frames, fetchApi, request.signal);
      setResultProcessor(respond, 'text/event-stream');
    },
  };
}

async function* only(frame: Result): AsyncGenerator<Result> {
  yield frame;
}
