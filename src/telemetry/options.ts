import type { MeterProvider, TextMapPropagator, TracerProvider } from '@opentelemetry/api';
import { checkFunction, checkOptions, describe, optional } from '../base/checks';
import { invalid } from '../base/errors';

/** Gives one of a few fixed names, such as `orders.{id}`, or nothing. If it throws, that counts as nothing. */
type Mapping = (value: string) => string | null | undefined;

export interface InstrumentOptions {
  /** Names a topic in span names and metric labels. Without it, topics appear in neither. */
  mapTopic?: Mapping | undefined;
  /** Names a job's group in metric labels. */
  mapGroup?: Mapping | undefined;
  /** Names a schedule's key in metric labels. */
  mapScheduleKey?: Mapping | undefined;
  /** @default The global one, whenever that is registered. */
  tracerProvider?: TracerProvider | undefined;
  /** @default The global one, whenever that is registered. */
  meterProvider?: MeterProvider | undefined;
  /**
   * Decides which headers are stored with messages, jobs and schedules. Those that exceed 1 KiB in all are left out.
   * @default The global one, whenever that is registered.
   */
  propagator?: TextMapPropagator | undefined;
}

const MAPPINGS = ['mapTopic', 'mapGroup', 'mapScheduleKey'] as const;
const PARTS = {
  tracerProvider: { type: 'TracerProvider', methods: ['getTracer'] },
  meterProvider: { type: 'MeterProvider', methods: ['getMeter'] },
  propagator: { type: 'TextMapPropagator', methods: ['inject', 'extract'] },
};

export type MappingName = (typeof MAPPINGS)[number];

export function checkInstrumentOptions(options: InstrumentOptions): void {
  checkOptions('the options of instrument', options, [...MAPPINGS, ...Object.keys(PARTS)]);
  for (const name of MAPPINGS) optional(checkFunction, name, options[name]);
  for (const [name, { type, methods }] of Object.entries(PARTS)) {
    const part = (options as Record<string, Record<string, unknown> | undefined>)[name];
    if (part == null || methods.every((method) => typeof part[method] === 'function')) continue;
    throw invalid(`${name} is ${describe(part)}. Pass a ${type} of OpenTelemetry, or leave it out for the global one.`);
  }
}
