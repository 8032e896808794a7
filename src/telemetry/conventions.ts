// An operation in the words of OpenTelemetry's messaging conventions.
import { type Attributes, SpanKind } from '@opentelemetry/api';
import { isOurError } from '../base/errors';
import type { Bus } from '../bus/bus';
import type { Operation } from '../bus/observer';
import type { MappingName } from './options';

export const SCOPE = 'graphql-mongodb-events';

const OPERATIONS = {
  send: { type: 'send', kind: SpanKind.PRODUCER },
  schedule: { type: 'create', kind: SpanKind.PRODUCER },
  fire: { type: undefined, kind: SpanKind.INTERNAL },
  receive: { type: 'receive', kind: SpanKind.CLIENT },
  process: { type: 'process', kind: SpanKind.CONSUMER },
};

export interface Description {
  spanName: string;
  kind: SpanKind;
  /** These have few values, and go on metrics and spans. */
  labels: Attributes;
  /** These may hold ids, and go on spans only. */
  details: Attributes;
}

export function describeOperation(
  { name, target, topic, message, job, group, scheduleKey, count }: Operation,
  { channel, database }: Pick<Bus, 'channel' | 'database'>,
  map: (mapping: MappingName, value: string | undefined) => string | undefined,
): Description {
  // A `create` stands for exactly one message.
  const { type, kind } = OPERATIONS[name === 'schedule' && count !== undefined ? 'send' : name];
  const { address } = database;
  const template = map('mapTopic', topic);
  const destination = template ?? job?.queue;
  return {
    spanName: destination === undefined ? name : `${name} ${destination}`,
    kind,
    labels: defined({
      'messaging.system': 'mongodb',
      'messaging.operation.name': name,
      'messaging.operation.type': type,
      'messaging.destination.template': template,
      'messaging.consumer.group.name': job?.queue,
      'server.address': address?.host,
      'server.port': address?.port,
      'messaging.mongodb.channel': channel.settings.name,
      'messaging.mongodb.target': target,
      'messaging.mongodb.group.template': map('mapGroup', group),
      'messaging.mongodb.schedule.template': map('mapScheduleKey', scheduleKey),
    }),
    details: defined({
      'messaging.destination.name': topic,
      'messaging.message.id': job?.id ?? message?.cursor,
      'messaging.batch.message_count': count,
      'messaging.mongodb.attempt': job?.attempt,
      'messaging.mongodb.group.name': group,
      'messaging.mongodb.schedule.key': scheduleKey,
    }),
  };
}

/** The `code` of another's error may be anything, so only its class is told. */
export function errorType(error: Error): string {
  if (isOurError(error)) return error.code;
  const { name } = error;
  const type: unknown = name === 'Error' ? error.constructor.name : name;
  return typeof type === 'string' && /^[a-z_$][\w$]{0,63}$/i.test(type) ? type : '_OTHER';
}

function defined(attributes: Attributes): Attributes {
  const result: Attributes = {};
  for (const name in attributes) if (attributes[name] !== undefined) result[name] = attributes[name];
  return result;
}
