import { checkChoice, checkFunction, checkName, checkOptions, checkText, describe, optional } from '../base/checks';
import { invalid } from '../base/errors';
import { type Bus, busOf } from '../bus/bus';
import { checkProjection } from '../follow/options';
import { checkLeaseOptions } from '../leases/options';
import { contextOf } from '../queues/context';
import type { Producer } from '../queues/producer';
import { DEFAULT_LEASE_MS } from '../relay/relay';
import type { Projection } from './projection';
import type { Change, ChangeOperation, PublishChangesOptions } from './types';

const OPTIONS = 'pubsub name topic payload operations projection leaseMs onGap deliverTo queues'.split(' ');
const OPERATIONS = ['insert', 'update', 'replace', 'delete'] as const;

export interface FeedSettings {
  bus: Bus;
  name: string;
  topic: (change: Change) => unknown;
  payload: ((change: Change) => unknown) | undefined;
  operations: readonly ChangeOperation[];
  projection: Projection;
  leaseMs: number;
  onGap: ((error: Error) => unknown) | undefined;
  /** Set if the changes become jobs. */
  jobs: Producer | undefined;
}

export function checkFeedOptions(options: PublishChangesOptions): FeedSettings {
  checkOptions('the options of publishChanges', options, OPTIONS);
  const { topic, leaseMs } = options;
  const fixedTopic = typeof topic === 'function' ? undefined : checkName('topic', topic);
  return {
    bus: busOf(options.pubsub),
    name: checkText('name', options.name),
    topic: typeof topic === 'function' ? topic : () => fixedTopic,
    payload: optional(checkFunction, 'payload', options.payload),
    operations: checkOperations(options.operations ?? OPERATIONS),
    projection: checkProjection(options.projection ?? {}),
    leaseMs: checkLeaseOptions({ leaseMs: leaseMs ?? DEFAULT_LEASE_MS }).leaseMs,
    onGap: optional(checkFunction, 'onGap', options.onGap),
    jobs: checkQueues(options),
  };
}

function checkOperations(operations: unknown): ChangeOperation[] {
  if (!Array.isArray(operations) || operations.length === 0)
    throw invalid(
      `operations is ${describe(operations)}. Pass an array with one or more of: ${OPERATIONS.join(', ')}.`,
    );
  return operations.map((operation) => checkChoice('An operation', operation, OPERATIONS));
}

function checkQueues({ deliverTo, queues }: PublishChangesOptions): Producer | undefined {
  if (checkChoice('deliverTo', deliverTo ?? 'subscribers', ['subscribers', 'queues']) === 'subscribers') {
    if (queues != null) throw invalid("queues is set, and would get no job. Add deliverTo: 'queues', or leave it out.");
    return undefined;
  }
  const producer = queues && contextOf(queues)?.producer;
  if (!producer) throw invalid(`deliverTo is 'queues', and queues is ${describe(queues)}. Pass your WorkQueues.`);
  return producer;
}
