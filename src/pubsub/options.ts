import {
  checkBoolean,
  checkChoice,
  checkCollectionName,
  checkFunction,
  checkInteger,
  checkName,
  checkNumber,
  checkOptions,
  checkSignal,
  checkText,
  MAX_TIMER_MS,
  optional,
} from '../base/checks';
import { invalid, toError } from '../base/errors';
import { HEAP_SHARE } from '../base/heap';
import { isInstance } from '../base/instances';
import type { Interest } from '../bus/subscriber';
import type { ChannelSettings } from '../channel/channel';
import { checkCursorShape } from '../channel/cursor';
import type { SessionHandle } from '../database/sessions';
import type { Instances } from '../payload/codec';
import type { BufferOptions } from './iterator-buffer';
import type { IteratorOptions, PublishOptions, PubSubMongoDbOptions, SubscribeOptions } from './types';

export const PUBSUB_OPTIONS = [
  ...['connectionDb', 'uri', 'channelName', 'channelOptions', 'transport', 'retentionMs', 'pack', 'name'],
  ...['serializer', 'instances', 'maxBacklogBytes', 'connectionListener', 'commonMessageHandler', 'currentSession'],
];

export function checkPubSubOptions(
  options: PubSubMongoDbOptions,
): ChannelSettings & { maxBacklogBytes: number | undefined; instances: Instances | undefined } {
  const { command, db } = (options ?? {}) as { command?: unknown; db?: unknown };
  if (command ?? db) throw invalid("The options are a connection. Pass { connectionDb: client.db('name') } instead.");
  checkOptions('the options of MongodbPubSub', options, PUBSUB_OPTIONS);
  const channelOptions = options.channelOptions ?? {};
  checkOptions('channelOptions', channelOptions, ['size', 'max']);
  optional(checkFunction, 'connectionListener', options.connectionListener);
  optional(checkFunction, 'commonMessageHandler', options.commonMessageHandler);
  optional(checkFunction, 'currentSession', options.currentSession);
  if (options.serializer) {
    const serializer = options.serializer as unknown as Record<string, unknown>;
    for (const method of ['serialize', 'deserialize']) checkFunction(`serializer.${method}`, serializer[method]);
  }
  const instances = optional(checkChoice, 'instances', options.instances, ['fields', 'json']) as Instances | undefined;
  if (instances === 'json' && options.serializer) {
    throw invalid(
      "instances: 'json' has no effect on what a serializer stores. Hide fields in serialize(), or remove one.",
    );
  }

  const transport = optional(checkChoice, 'transport', options.transport, ['capped', 'change-stream']);
  if (transport !== 'change-stream' && options.retentionMs != null) {
    throw invalid("retentionMs needs transport: 'change-stream'. A capped channel is limited by channelOptions.size.");
  }
  return {
    name: optional(checkCollectionName, 'channelName', options.channelName) ?? 'mubsub',
    transport: transport as ChannelSettings['transport'],
    size: optional(checkInteger, 'channelOptions.size', channelOptions.size, 1),
    max: optional(checkInteger, 'channelOptions.max', channelOptions.max, 0, 2 ** 31 - 1),
    retentionMs: optional(checkNumber, 'retentionMs', options.retentionMs, 1, (2 ** 31 - 1) * 1000),
    pack: optional(checkBoolean, 'pack', options.pack),
    sentBy: optional(checkText, 'name', options.name),
    maxBacklogBytes: optional(checkNumber, 'maxBacklogBytes', options.maxBacklogBytes, 1),
    instances,
  };
}

export function checkPublishOptions(options: PublishOptions<SessionHandle | null>): Pick<PublishOptions, 'key' | 'to'> {
  checkOptions('the options of publish', options, ['key', 'to', 'session']);
  return {
    key: optional(checkName, 'key', options.key),
    to: optional(checkText, 'to', options.to),
  };
}

/** Returns the `timeoutMs` of `close` or `health`. These never reject, so a mistake gets a warning and the default. */
export function checkTimeoutOption(
  method: 'close' | 'health',
  options: { timeoutMs?: number } | undefined,
  warn: (message: string) => void,
): number | undefined {
  // As a listener or a hook, `close` gets a signal's name, an event or the server. Those are not options.
  if (typeof options !== 'object' || options === null || isInstance(options)) {
    if (typeof options === 'number') warn(`${method}() was given a number, which it ignores. Pass { timeoutMs }.`);
    return undefined;
  }
  let timeoutMs: number | undefined;
  try {
    timeoutMs = optional(checkNumber, 'timeoutMs', options.timeoutMs, method === 'close' ? 0 : 1, MAX_TIMER_MS);
    checkOptions(`the options of ${method}`, options, ['timeoutMs']);
  } catch (error) {
    warn(`${method}() ignores an option: ${toError(error).message}`);
  }
  return timeoutMs;
}

/** Unknown options only warn, because the PubSubEngine interface lets hosts hand over options for other engines. */
export function checkInterest(topics: unknown, options: SubscribeOptions | undefined): Interest {
  if (Array.isArray(topics) && topics.length === 0) throw invalid('The list of topics is empty. Pass at least one.');
  return {
    topics: Array.isArray(topics)
      ? [...new Set(topics.map((topic) => checkName('topic', topic)))]
      : [checkName('topic', topics)],
    pattern: optional(checkBoolean, 'pattern', options?.pattern) ?? false,
    after: optional(checkCursorShape, 'after', options?.after),
  };
}

const DEFAULT_BUFFER: BufferOptions = {
  bufferSize: 10_000,
  bufferBytes: Math.floor(HEAP_SHARE / 2),
  overflow: 'error',
  onGap: 'error',
};

export function checkBufferOptions(options: IteratorOptions | undefined): BufferOptions {
  if (options == null) return DEFAULT_BUFFER;
  const { bufferSize, bufferBytes, overflow, onGap } = options;
  return {
    bufferSize:
      bufferSize === Infinity
        ? Infinity
        : (optional(checkInteger, 'bufferSize', bufferSize, 1) ?? DEFAULT_BUFFER.bufferSize),
    bufferBytes:
      optional(checkNumber, 'bufferBytes', bufferBytes, 1, Infinity) ??
      (bufferSize === Infinity ? Infinity : DEFAULT_BUFFER.bufferBytes),
    overflow: checkChoice('overflow', overflow ?? DEFAULT_BUFFER.overflow, ['error', 'drop-oldest', 'drop-newest']),
    onGap: checkChoice('onGap', onGap ?? DEFAULT_BUFFER.onGap, ['error', 'continue']),
    signal: optional(checkSignal, 'signal', options.signal),
  };
}
