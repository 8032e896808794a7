// The types that follow a map of jobs, such as `{ mail: { payload: { to: string }; result: number } }`.
import type { AnyPayload } from '../bus/types';
import type { AnyTopics, TopicOf } from '../pubsub/types';

/** Unlike a record of any types, it lets an instance with a map be passed where none is named. */
export type AnyJobs = AnyPayload;

/** Where no map can be inferred, as in `InstanceType` or a container's `get`, the compiler takes this bound, which accepts any topic. */
export type JobMap = AnyTopics;

type Field<Type, Name, Otherwise> = Name extends keyof Type ? Type[Name] : Otherwise;

export type PayloadOf<Jobs, Topic extends keyof Jobs> = Field<Jobs[Topic], 'payload', undefined | null>;
export type ResultOf<Jobs, Topic extends keyof Jobs> = Field<Jobs[Topic], 'result', AnyPayload>;

/** The payload may be left out if its type allows `undefined`. */
export type PayloadArguments<Jobs, Topic extends keyof Jobs, Options> =
  undefined extends PayloadOf<Jobs, Topic>
    ? [payload?: PayloadOf<Jobs, Topic>, options?: Options]
    : [payload: PayloadOf<Jobs, Topic>, options?: Options];

export type TopicAndResult<Jobs> = {
  [Topic in TopicOf<Jobs>]: { topic: Topic; result: ResultOf<Jobs, Topic> };
}[TopicOf<Jobs>];
