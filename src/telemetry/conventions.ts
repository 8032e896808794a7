// An operation in the words of OpenTelemetry's messaging conventions.
import { type Attributes, SpanKind } from '@opentelemetry/api';
import { isOurError } from '../base/errors';
import type { Operation } from '../bus/observer';
import type { MappingName } from './options';

export const SCOPE = 'graphql-mongodb-events';

const OPERATIONS = {
  send: { type: 'send', kind: SpanKind.PRODUCER },
  schedule: { type: 'create', kind: SpanKind.PRODUCER },
  fire: { type: undefined, kind: SpanKind.INTERNAL },
  receive: { type: 'receive', kind: SpanKind.CONSUMER },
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
  channel: string,
  map: (mapping: MappingName, value: string | undefined) => string | undefined,
): Description {
  const { type, kind } = OPERATIONS[name];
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
      'messaging.mongodb.channel': channel,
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
