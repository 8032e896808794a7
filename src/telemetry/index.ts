import { invalid } from '../base/errors';
import { busOf } from '../bus/bus';
import type { AnyPayload } from '../bus/types';
import type { MongodbPubSub } from '../pubsub/pubsub';
import { checkInstrumentOptions, type InstrumentOptions } from './options';
import { Telemetry } from './telemetry';

export { contextOf } from './arrivals';
export { monitor } from './monitor';
export type { InstrumentOptions, MonitorOptions } from './options';

/** Traces and measures an instance, with the schedulers and queues built on it, until the returned function is called. */
export function instrument(pubsub: MongodbPubSub<AnyPayload>, options: InstrumentOptions = {}): () => void {
  const bus = busOf(pubsub);
  checkInstrumentOptions(options);
  bus.checkOpen();
  if (bus.observer)
    throw invalid('pubsub is instrumented already. Call the function that instrument() returned first.');
  const telemetry = new Telemetry({ ...options }, bus);
  bus.observer = telemetry;
  return () => {
    if (bus.observer === telemetry) bus.observer = undefined;
  };
}
