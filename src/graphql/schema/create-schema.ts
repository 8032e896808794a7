import { checkFunction, checkInteger, checkOptions, optional } from '../../base/checks';
import { busOf } from '../../bus/bus';
import type { AnyPayload, Message } from '../../bus/types';
import { needsKey } from '../../calendar/cron-text';
import { previewRuns } from '../../calendar/preview-runs';
import { newId } from '../../tables/table';
import type { Misfire, Schedule, ScheduleDefinition } from '../../scheduler/types';
import { internalsOf, type KeyAction } from '../../scheduler/internals';
import { toClientError } from '../client-errors';
import { Access } from './access';
import { eventStream } from './event-stream';
import { jsonSafe } from './json';
import { checkInterval, checkLimits, checkPayloadSize } from './limits';
import { readAllowedPage } from './schedule-page';
import { typeDefs } from './type-defs';
import type { EventsSchema, EventsSchemaOptions, Resolver } from './types';

/** GraphQL gives an optional argument as null, or not at all. */
type Nullable<Args> = { [Name in keyof Args]?: Args[Name] | null };

/**
 * Types and resolvers for publishing, scheduling and subscribing, to merge into an application's schema. There are no
 * resolvers for `JSON` and `DateTime`, so an application's own always apply.
 */
export function createEventsSchema<Context = AnyPayload>(options: EventsSchemaOptions<Context>): EventsSchema {
  checkOptions('the options of createEventsSchema', options, ['pubsub', 'scheduler', 'authorize', 'limits']);
  const { pubsub, scheduler } = options;
  const { reportError, database } = busOf(pubsub);
  const internals = internalsOf(scheduler);
  const access = new Access(checkFunction('authorize', options.authorize));
  const limits = checkLimits(options.limits ?? {});

  const forClient = (error: unknown): Error => toClientError(error, reportError);
  const field =
    <Args>(resolve: (args: Args, context: unknown) => Promise<unknown>): Resolver<Args> =>
    (_parent, args, context) =>
      resolve(args, context).catch((error: unknown) => Promise.reject(forClient(error)));

  const byKey = (action: KeyAction): Resolver =>
    field(async ({ key }: { key: string }, context) => {
      const stored = await scheduler.get(key);
      if (!stored) return false;
      await access.requireForKey(action, stored, context);
      return internals.change(action, key, [stored.topic]);
    });

  const schedule = field(async ({ key }: { key: string }, context) => {
    const stored = await scheduler.get(key);
    if (stored) await access.requireForKey('read', stored, context);
    return stored;
  });

  const schedules = field(async (args: Nullable<{ topic: string; first: number; after: string }>, context) => {
    if (args.topic != null) await access.requireForTopic({ action: 'read', topic: args.topic }, context);
    return readAllowedPage(scheduler, {
      topic: args.topic ?? undefined,
      first: optional(checkInteger, 'first', args.first, 1, limits.maxPageSize) ?? limits.maxPageSize,
      after: args.after ?? undefined,
      maxSkipped: limits.maxSkippedSchedules,
      mayRead: (topic) => access.allows({ action: 'read', topic }, context),
    });
  });

  const preview = field(
    async (args: { cron: string } & Nullable<{ timezone: string; count: number; key: string }>, context) => {
      await access.requireForTopic({ action: 'preview', topic: '' }, context);
      const { maxPreviewCount } = limits;
      const count = optional(checkInteger, 'count', args.count, 1, maxPreviewCount) ?? Math.min(5, maxPreviewCount);
      return previewRuns(
        { cron: args.cron, timezone: args.timezone ?? undefined, key: args.key ?? undefined },
        { count, from: database.time.date() },
      );
    },
  );

  const publishTopic = field(async ({ topic, payload }: { topic: string; payload?: unknown }, context) => {
    await access.requireForTopic({ action: 'publish', topic }, context);
    checkPayloadSize(payload, limits);
    await pubsub.publish(topic, payload);
    return true;
  });

  const scheduleTopic = field(async (args: Omit<ScheduleDefinition, 'misfire'> & { misfire?: string }, context) => {
    const { topic } = args;
    // The runs of a cron with an H depend on the key, and they are checked against the limits first.
    const key = args.key ?? (needsKey(args.cron) ? newId() : undefined);
    await access.requireForTopic({ action: 'schedule', topic }, context);
    checkPayloadSize(args.payload, limits);
    checkInterval({ ...args, key }, limits);
    const definition = { ...args, key, misfire: args.misfire?.toLowerCase() as Misfire | undefined };
    if (key == null) return scheduler.schedule(definition);
    const allowed = [topic];
    for (;;) {
      const written = await internals.schedule(definition, allowed);
      if (written) return written;
      // The key is on a schedule of another topic. Replacing that needs the permission there too.
      const stored = await scheduler.get(key);
      if (!stored) continue;
      await access.requireForKey('schedule', stored, context);
      allowed.push(stored.topic);
    }
  });

  const topicEvents = field(
    async (args: { topic: string } & Nullable<{ pattern: boolean; after: string }>, context) => {
      const pattern = args.pattern ?? false;
      await access.requireForTopic({ action: 'subscribe', topic: args.topic, ...(pattern && { pattern }) }, context);
      const mayRead = (topic: string): Promise<boolean> => access.allows({ action: 'subscribe', topic }, context);
      const messages = pubsub.messages(args.topic, { pattern, after: args.after ?? undefined });
      return eventStream(messages, pattern ? mayRead : undefined, forClient);
    },
  );

  return {
    typeDefs,
    resolvers: {
      Query: { schedule, schedules, previewRuns: preview },
      Mutation: {
        publishTopic,
        scheduleTopic,
        cancelSchedule: byKey('cancel'),
        pauseSchedule: byKey('pause'),
        resumeSchedule: byKey('resume'),
        triggerSchedule: byKey('trigger'),
      },
      Subscription: { topicEvents: { subscribe: topicEvents, resolve: (message: Message) => message } },
      Schedule: {
        payload: ({ payload }: Schedule) => jsonSafe(payload),
        status: ({ status }: Schedule) => status.toUpperCase(),
        misfire: ({ misfire }: Schedule) => misfire.toUpperCase(),
      },
      TopicEvent: {
        payload: ({ payload }: Message) => jsonSafe(payload),
        scheduleKey: (message: Message) => message.schedule?.key,
        scheduledFor: (message: Message) => message.schedule?.scheduledFor,
      },
    },
  };
}
