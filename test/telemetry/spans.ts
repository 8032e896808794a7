import type { ReadableSpan, SpanProcessor } from '@opentelemetry/sdk-trace-node';

export type Ended = ReturnType<typeof plain>;

function plain(span: ReadableSpan) {
  const { name, kind, attributes, status } = span;
  const { traceId, spanId } = span.spanContext();
  const links = span.links.map(({ context }) => context.spanId);
  return { name, kind, attributes, status, links, traceId, spanId, parentId: span.parentSpanContext?.spanId };
}

export function onSpanEnd(listener: (span: Ended) => void): SpanProcessor {
  return { onStart() {}, onEnd: (span) => listener(plain(span)), async forceFlush() {}, async shutdown() {} };
}

/** The names from the root of its trace down to the span. */
export function pathTo(span: Ended, spans: Ended[]): string[] {
  if (span.parentId === undefined) return [span.name];
  const parent = spans.find(({ traceId, spanId }) => traceId === span.traceId && spanId === span.parentId);
  return [...(parent ? pathTo(parent, spans) : ['?']), span.name];
}
