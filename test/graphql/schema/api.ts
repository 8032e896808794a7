import { makeExecutableSchema } from '@graphql-tools/schema';
import { graphql } from 'graphql';
import type { Db } from 'mongodb';
import { type PubSubMongoDbOptions, Scheduler } from '../../../src';
import { createEventsSchema, type EventsSchemaOptions } from '../../../src/graphql';
import { freshDb, open, record } from '../../support/harness';

/** Each user owns the topics that start with their name, and may ask for any pattern or preview. */
export const ownTopics: EventsSchemaOptions['authorize'] = ({ action, topic, pattern }, { user }) =>
  action === 'preview' || pattern === true || topic.startsWith(`${user}.`);

export function setUp(options: Partial<EventsSchemaOptions> = {}, db: Db = freshDb(), settings?: PubSubMongoDbOptions) {
  const pubsub = open(db, settings);
  const reported = record(pubsub, 'error');
  const scheduler = new Scheduler({ pubsub });
  const schema = makeExecutableSchema(createEventsSchema({ pubsub, scheduler, authorize: ownTopics, ...options }));
  /** Resolves with what a client would be sent. */
  const run = async (source: string, variableValues?: Record<string, unknown>, user = 'ann') =>
    JSON.parse(JSON.stringify(await graphql({ schema, source, variableValues, contextValue: { user } })));
  return { db, pubsub, scheduler, schema, run, reported };
}

export function refusal(code: string, message: RegExp = /./, argument?: string) {
  return [expect.objectContaining({ message: expect.stringMatching(message), extensions: { code, argument } })];
}
