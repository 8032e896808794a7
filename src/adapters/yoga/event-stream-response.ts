// Yoga's own response cannot send an `id:` line. Apart from that, this one sends the same events.
import { ignore } from '../../base/async';
import { clearInterval, setInterval } from '../../base/timers';
import { isPosition, type Result, resumeOf } from '../../graphql/resume/protocol';

/** Proxies close a response that stays silent. */
const PING_MS = 12_000;
const PING = ':\n\n';
const HEADERS = {
  'Content-Type': 'text/event-stream',
  Connection: 'keep-alive',
  'Cache-Control': 'no-cache',
  'Content-Encoding': 'none',
};

/** Ends the response with no `complete`, so that the client comes back. */
export const RECONNECT: Result = { extensions: { resume: { reconnect: true } } };

/**
 * How cursors reach the client.
 * - `'extensions'`: inside the results, as over graphql-ws.
 * - `'event-source'`: in `id:` lines, with a `position` event when there is no result to send.
 * - `'ids'`: in `id:` lines only, because the client of graphql-sse refuses unknown events.
 */
export type CursorFormat = 'event-source' | 'ids' | 'extensions';

export interface FetchApi {
  ReadableStream: typeof ReadableStream;
  Response: typeof Response;
}

interface FormattedError {
  extensions?: Record<string, unknown>;
}

export function eventStreamResponse(
  results: AsyncIterable<Result>,
  format: CursorFormat,
  fetchApi: FetchApi,
  clientGone: AbortSignal,
): Response {
  const frames = results[Symbol.asyncIterator]();
  let ping: NodeJS.Timeout | undefined;
  let cancelled = false;
  const cancel = async (): Promise<void> => {
    cancelled = true;
    clearInterval(ping);
    await frames.return?.();
  };
  const body = new fetchApi.ReadableStream<Uint8Array>({
    start(controller) {
      if (clientGone.aborted) return;
      controller.enqueue(Buffer.from(PING));
      ping = setInterval(() => controller.desiredSize! > 0 && controller.enqueue(Buffer.from(PING)), PING_MS).unref();
    },
    async pull(controller) {
      try {
        const step = await frames.next();
        if (cancelled) return;
        if (!step.done && !('reconnect' in (resumeOf(step.value) ?? {}))) {
          return controller.enqueue(Buffer.from(eventOf(step.value, format)));
        }
        controller.enqueue(Buffer.from(step.done ? 'event: complete\ndata:\n\n' : PING));
        controller.close();
      } catch (error) {
        controller.error(error);
      }
      clearInterval(ping);
    },
    cancel,
  });
  // Nobody reads or cancels the response to a client that left before it began.
  if (clientGone.aborted) cancel().catch(ignore);
  return new fetchApi.Response(body, { headers: HEADERS });
}

function eventOf(frame: Result, format: CursorFormat): string {
  const resume = format === 'extensions' ? undefined : resumeOf(frame);
  const id = resume ? `id: ${resume.cursor}\n` : '';
  // A bare `id:` would do for a browser, but the package eventsource ignores it.
  if (resume && isPosition(frame) && !resume.gap)
    return format === 'ids' ? `${id}\n` : `${id}event: position\ndata:\n\n`;
  const errors = resume?.gap ? [{ message: resume.gap.message, extensions: { code: resume.gap.code } }] : frame.errors;
  const shown = {
    ...frame,
    errors: errors?.map(withoutInternals),
    extensions: without(frame.extensions, 'http', ...(resume ? ['resume'] : [])),
  };
  return `${id}event: next\ndata: ${JSON.stringify(shown)}\n\n`;
}

function withoutInternals(error: unknown): FormattedError {
  const formatted = JSON.parse(JSON.stringify(error)) as FormattedError;
  return { ...formatted, extensions: without(formatted.extensions, 'http', 'unexpected') };
}

function without(fields: object = {}, ...names: string[]): Record<string, unknown> | undefined {
  const kept = Object.entries(fields).filter(([name]) => !names.includes(name));
  return kept.length > 0 ? Object.fromEntries(kept) : undefined;
}
