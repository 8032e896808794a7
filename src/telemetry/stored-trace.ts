import {
  type Context,
  defaultTextMapGetter,
  defaultTextMapSetter,
  propagation,
  ROOT_CONTEXT,
  type TextMapPropagator,
} from '@opentelemetry/api';
import { MAX_TRACE_BYTES, type Trace, traceBytes } from '../channel/format';

const HEADER_NAME = /^[a-z][\w-]*$/i;
const HEADER_VALUE = /^[ -~]+$/;
/** These may be large, and a trace holds together without them. */
const EXTRAS = /^(tracestate$|baggage$|uberctx-|ot-baggage-)/i;

export function toStoredTrace(context: Context, propagator: TextMapPropagator | undefined): Trace | undefined {
  const headers = {};
  (propagator ?? propagation).inject(context, headers, defaultTextMapSetter);
  return bounded(headers);
}

export function fromStoredTrace(stored: unknown, propagator: TextMapPropagator | undefined): Context {
  const headers = typeof stored === 'object' && stored !== null ? bounded(stored) : undefined;
  return headers ? (propagator ?? propagation).extract(ROOT_CONTEXT, headers, defaultTextMapGetter) : ROOT_CONTEXT;
}

/** The headers that any database takes, as far as they fit. A header is kept whole or not at all. */
function bounded(headers: object): Trace | undefined {
  const entries = Object.entries(headers) as [string, unknown][];
  entries.sort(([a], [b]) => Number(EXTRAS.test(a)) - Number(EXTRAS.test(b)));
  let trace: Trace | undefined;
  for (const [name, value] of entries) {
    if (typeof value !== 'string') continue;
    const larger = { ...trace, [name]: value };
    if (traceBytes(larger) <= MAX_TRACE_BYTES && HEADER_NAME.test(name) && HEADER_VALUE.test(value)) trace = larger;
  }
  return trace;
}
