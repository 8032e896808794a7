import type { Attributes, Counter, Histogram, MeterProvider } from '@opentelemetry/api';
import type { Operation } from '../bus/observer';
import { SCOPE } from './conventions';

/** The conventions' buckets. The SDK's own are made for milliseconds. */
const SECONDS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];
/** Jobs may run for much longer than a request. */
const HANDLER_SECONDS = [...SECONDS, 30, 60, 300, 900, 3600];

export class Meters {
  readonly #sent: Counter;
  readonly #consumed: Counter;
  readonly #operations: Histogram;
  readonly #handlers: Histogram;

  constructor(readonly provider: MeterProvider) {
    const meter = provider.getMeter(SCOPE);
    const counter = (name: string, description: string): Counter =>
      meter.createCounter(name, { description, unit: '{message}' });
    const histogram = (name: string, description: string, explicitBucketBoundaries: number[]): Histogram =>
      meter.createHistogram(name, { description, unit: 's', advice: { explicitBucketBoundaries } });
    this.#sent = counter('messaging.client.sent.messages', 'Publishes, whether they were stored or failed.');
    this.#consumed = counter('messaging.client.consumed.messages', 'Messages and jobs given to the application.');
    this.#operations = histogram(
      'messaging.client.operation.duration',
      'Time to store a publish or a schedule.',
      SECONDS,
    );
    this.#handlers = histogram(
      'messaging.process.duration',
      'Time in a callback or in an attempt at a job.',
      HANDLER_SECONDS,
    );
  }

  started(name: Operation['name'], labels: Attributes): void {
    if (name === 'receive' || name === 'process') this.#consumed.add(1, labels);
  }

  ended(name: Operation['name'], labels: Attributes, seconds: number): void {
    if (name === 'send') this.#sent.add(1, labels);
    if (name === 'process') this.#handlers.record(seconds, labels);
    else if (name !== 'receive') this.#operations.record(seconds, labels);
  }
}
