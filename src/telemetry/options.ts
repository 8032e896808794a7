import type { MeterProvider, TextMapPropagator, TracerProvider } from '@opentelemetry/api';
import { checkFunction, checkInteger, checkOptions, describe, optional } from '../base/checks';
import { invalid } from '../base/errors';
import type { WorkQueues } from '../queues/work-queues';
import type { Scheduler } from '../scheduler/scheduler';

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

export interface MonitorOptions {
  /** Adds the gauges of all queues on the channel. */
  queues?: Pick<WorkQueues, 'bindings'> | undefined;
  /** Adds the gauge of failed schedules. */
  scheduler?: Pick<Scheduler, 'count'> | undefined;
  /**
   * The jobs of one kind that a scrape counts, shared among the long queues. Past its share, a queue's count is capped.
   * @default 50_000
   */
  maxCount?: number | undefined;
  /** @default The global one, which must be registered already. */
  meterProvider?: MeterProvider | undefined;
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
  checkParts(options);
}

export function checkMonitorOptions(options: MonitorOptions): void {
  checkOptions('the options of monitor', options, ['queues', 'scheduler', 'maxCount', 'meterProvider']);
  const { queues, scheduler, maxCount } = options;
  if (queues != null && typeof queues.bindings !== 'function')
    throw invalid(`queues is ${describe(queues)}. Pass the WorkQueues of this pubsub.`);
  if (scheduler != null && typeof scheduler.count !== 'function')
    throw invalid(`scheduler is ${describe(scheduler)}. Pass the Scheduler of this pubsub.`);
  optional(checkInteger, 'maxCount', maxCount, 100);
  checkParts(options);
}

function checkParts(options: object): void {
  for (const [name, { type, methods }] of Object.entries(PARTS)) {
    const part = (options as Record<string, Record<string, unknown> | undefined>)[name];
    if (part == null || methods.every((method) => typeof part[method] === 'function')) continue;
    throw invalid(`${name} is ${describe(part)}. Pass a ${type} of OpenTelemetry, or leave it out for the global one.`);
  }
}
