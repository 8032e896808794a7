import {
  type Context,
  context,
  metrics,
  ROOT_CONTEXT,
  type Span,
  SpanStatusCode,
  trace,
  type Tracer,
} from '@opentelemetry/api';
import { ignore } from '../base/async';
import { describe } from '../base/checks';
import { performance } from '../base/timers';
import type { Bus } from '../bus/bus';
import type { Observation, Observer, Operation } from '../bus/observer';
import { arrived } from './arrivals';
import { describeOperation, type Description, errorType, SCOPE } from './conventions';
import { Guard, SDK } from './guard';
import { Meters } from './meters';
import type { InstrumentOptions, MappingName } from './options';
import { fromStoredTrace, toStoredTrace } from './stored-trace';

/** Turns an instance's operations into spans and measurements. */
export class Telemetry implements Observer {
  readonly #guard: Guard;
  #tracer: Tracer | undefined;
  #meters: Meters | undefined;

  constructor(
    private readonly options: InstrumentOptions,
    private readonly bus: Bus,
  ) {
    this.#guard = new Guard(bus.warn);
  }

  start(operation: Operation): Observation {
    const guard = this.#guard;
    const { name, cause, message } = operation;
    const { propagator } = this.options;
    const startedAt = performance.now();
    const description = describeOperation(operation, this.bus, this.#map);
    const parent =
      guard.attempt(SDK, () => (cause ? fromStoredTrace(cause.trace, propagator) : context.active())) ?? ROOT_CONTEXT;
    const span = guard.attempt(SDK, () => this.#startSpan(operation, description, parent));
    // Without a span of its own, the operation still passes the trace on.
    const active = (span && guard.attempt(SDK, () => trace.setSpan(parent, span))) ?? parent;
    if (message) {
      // A message that is kept holds only the span's ids.
      arrived(message, (span && guard.attempt(SDK, () => trace.setSpanContext(parent, span.spanContext()))) ?? parent);
    }
    guard.attempt(SDK, () => this.#currentMeters().started(name, description.labels));

    let hasEnded = false;
    return {
      trace: () => guard.attempt(SDK, () => toStoredTrace(active, propagator)),
      run: (work) => guard.within(active, work),
      end: (error) => {
        if (hasEnded) return;
        hasEnded = true;
        const seconds = (performance.now() - startedAt) / 1000;
        const failure = error && {
          'error.type': guard.attempt('Reading an error', () => errorType(error)) ?? '_OTHER',
        };
        if (span && failure) {
          guard.attempt(SDK, () => {
            span.setAttributes(failure).setStatus({ code: SpanStatusCode.ERROR, message: error.message });
            span.recordException(error);
          });
        }
        guard.attempt(SDK, () => span?.end());
        guard.attempt(SDK, () => this.#currentMeters().ended(name, { ...description.labels, ...failure }, seconds));
      },
    };
  }

  #startSpan({ name }: Operation, { spanName, kind, labels, details }: Description, parent: Context): Span {
    this.#tracer ??= (this.options.tracerProvider ?? trace).getTracer(SCOPE);
    // The conventions tie a consumer to its producer by a link. The parent is for tools that show one trace.
    const producer = name === 'receive' || name === 'process' ? trace.getSpanContext(parent) : undefined;
    const links = producer ? [{ context: producer }] : [];
    return this.#tracer.startSpan(spanName, { kind, links, attributes: { ...labels, ...details } }, parent);
  }

  /** Unlike a tracer, a meter that was taken before the SDK was registered stays without effect. */
  #currentMeters(): Meters {
    const provider = this.options.meterProvider ?? metrics.getMeterProvider();
    return this.#meters?.provider === provider ? this.#meters : (this.#meters = new Meters(provider));
  }

  readonly #map = (name: MappingName, value: string | undefined): string | undefined => {
    const mapping = this.options[name];
    if (!mapping || value === undefined) return undefined;
    return this.#guard.attempt(name, () => {
      const mapped: unknown = mapping(value);
      if (!mapped || typeof mapped === 'string') return (mapped as string) || undefined;
      // An async function's rejection would end the process.
      Promise.resolve(mapped).catch(ignore);
      throw new Error(`it returned ${describe(mapped)}. Return a string, or nothing.`);
    });
  };
}
