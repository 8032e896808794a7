// The types that follow a map of jobs, such as `{ mail: { payload: { to: string }; result: number } }`.
import type { AnyPayload } from '../bus/types';
import type { TopicOf } from '../pubsub/types';
import type { Job, JobRecord } from './types';

/** Unlike a record of any types, it lets an instance with a map be passed where none is named. */
export type AnyJobs = AnyPayload;

type Field<Type, Name, Otherwise> = Name extends keyof Type ? Type[Name] : Otherwise;

export type PayloadOf<Jobs, Topic extends keyof Jobs> = Field<Jobs[Topic], 'payload', undefined | null>;
export type ResultOf<Jobs, Topic extends keyof Jobs> = Field<Jobs[Topic], 'result', AnyPayload>;

/** The payload may be left out if its type allows `undefined`. */
export type PayloadArguments<Jobs, Topic extends keyof Jobs, Options> =
  undefined extends PayloadOf<Jobs, Topic>
    ? [payload?: PayloadOf<Jobs, Topic>, options?: Options]
    : [payload: PayloadOf<Jobs, Topic>, options?: Options];

/** Its `topic` tells the type of its payload. */
export type JobOf<Jobs, Topic extends TopicOf<Jobs> = TopicOf<Jobs>> = {
  [Each in Topic]: Job<PayloadOf<Jobs, Each>, Jobs, Each>;
}[Topic];

export type JobRecordOf<Jobs, Topic extends TopicOf<Jobs> = TopicOf<Jobs>> = {
  [Each in Topic]: JobRecord<PayloadOf<Jobs, Each>, ResultOf<Jobs, Each>, Each>;
}[Topic];

export type TopicAndResult<Jobs> = {
  [Topic in TopicOf<Jobs>]: { topic: Topic; result: ResultOf<Jobs, Topic> };
}[TopicOf<Jobs>];

/** It returns nothing after `postpone`, `retryAt` or `giveUp`. */
type HandlerOf<Jobs, Topic extends TopicOf<Jobs>> = (
  job: JobOf<Jobs, Topic>,
) => ResultOf<Jobs, Topic> | void | PromiseLike<ResultOf<Jobs, Topic> | void>;

export type HandlersOf<Jobs, Topic extends TopicOf<Jobs>> =
  | HandlerOf<Jobs, Topic>
  | ({ [Each in TopicOf<Jobs>]?: HandlerOf<Jobs, Each> } & { '*'?: HandlerOf<Jobs, TopicOf<Jobs>> });
