// The root types have no description, because it would replace the application's in a merge.
export const typeDefs = /* GraphQL */ `
  "Any JSON value."
  scalar JSON

  "A point in time, as ISO 8601 text such as 2027-03-04T09:00:00Z."
  scalar DateTime

  "What a recurring schedule does about runs that it missed, for example while no server was up."
  enum Misfire {
    "Publish the first of them."
    ONCE
    "Publish none of them."
    SKIP
    "Publish each of them, oldest first, up to 1,000."
    ALL
  }

  "Whether a schedule fires."
  enum ScheduleStatus {
    "It fires when it is due."
    ACTIVE
    "It waits for resumeSchedule."
    PAUSED
    "It could not be published, and waits for resumeSchedule or a new definition."
    FAILED
  }

  "A message that is published later or repeatedly. It is removed after its last run."
  type Schedule {
    "Its name, which was either given or generated."
    key: ID!
    "The topic that it publishes on."
    topic: String!
    "What it publishes."
    payload: JSON
    "Whether it fires."
    status: ScheduleStatus!
    "The time of a one-off that was given one."
    at: DateTime
    "The delay of a one-off that was given one, in milliseconds."
    delayMs: Float
    "Its cron expression, if it has one."
    cron: String
    "Its interval in milliseconds, if it has one."
    everyMs: Float
    "The IANA time zone of its cron expression."
    timezone: String!
    "No run is before this."
    startAt: DateTime
    "No run is after this."
    endAt: DateTime
    "The number of runs after which it ends."
    limit: Int
    "What it does about missed runs."
    misfire: Misfire!
    "When it is next due."
    nextRunAt: DateTime!
    "When it last ran."
    lastRunAt: DateTime
    "How often it has run."
    runCount: Int!
  }

  "One page of schedules."
  type SchedulePage {
    "The schedules, soonest first."
    nodes: [Schedule!]!
    "Pass it as after to get the next page. Null if this page is empty."
    endCursor: String
    "Whether there is a next page."
    hasNextPage: Boolean!
  }

  "A published message."
  type TopicEvent {
    "The topic that it was published on."
    topic: String!
    "What was published."
    payload: JSON
    "Pass it as after, to any server, to go on from this event."
    cursor: String!
    "When it was published, by the database's clock."
    publishedAt: DateTime!
    "The key of the schedule that published it, if one did."
    scheduleKey: ID
    "When that schedule was due."
    scheduledFor: DateTime
  }

  type Query {
    "The schedule with this key. Null if there is none, or if it has finished."
    schedule("The schedule's key." key: ID!): Schedule

    "The schedules that you may read, soonest first."
    schedules(
      "Lists only the schedules of this topic."
      topic: String
      "The size of the page. By default, the largest that the server allows."
      first: Int
      "The endCursor of the page before."
      after: String
    ): SchedulePage!

    "The next runs of a cron expression. Nothing is scheduled."
    previewRuns(
      "Five fields, or six with seconds first, or a macro such as @daily."
      cron: String!
      "An IANA time zone. UTC by default."
      timezone: String
      "How many runs. Five by default."
      count: Int
      "The key of the schedule. Needed only if cron has an H."
      key: ID
    ): [DateTime!]!
  }

  type Mutation {
    "Publishes now. True once the database has the message."
    publishTopic("The topic to publish on." topic: String!, "What subscribers get." payload: JSON): Boolean!

    "Publishes later or repeatedly. Give one of at, delayMs, cron and everyMs, or none for now."
    scheduleTopic(
      "The topic to publish on."
      topic: String!
      "What subscribers get."
      payload: JSON
      "Names the schedule. Using it again changes that schedule. By default one is generated."
      key: ID
      "Once, at this time."
      at: DateTime
      "Once, this many milliseconds from now."
      delayMs: Float
      "Repeatedly: five fields, or six with seconds first, or a macro such as @daily."
      cron: String
      "Repeatedly, at this interval in milliseconds."
      everyMs: Float
      "The IANA time zone of cron, and of times with no offset. For cron, UTC by default."
      timezone: String
      "No run is before this."
      startAt: DateTime
      "No run is after this."
      endAt: DateTime
      "The schedule ends after this many runs."
      limit: Int
      "What to do about missed runs. ONCE by default."
      misfire: Misfire
    ): Schedule!

    "Removes a schedule. False if there is none, or if it is a one-off that has begun."
    cancelSchedule("The schedule's key." key: ID!): Boolean!

    "Stops a schedule from firing. False if there is none, or if it has failed."
    pauseSchedule("The schedule's key." key: ID!): Boolean!

    "Lets a paused or failed schedule fire again. False if there is none."
    resumeSchedule("The schedule's key." key: ID!): Boolean!

    "Publishes now. A recurring schedule keeps its next run, and a one-off is finished. False if there is none."
    triggerSchedule("The schedule's key." key: ID!): Boolean!
  }

  type Subscription {
    """
    The messages of a topic, from every server. If some may have been missed, it ends with an error whose code is
    MESSAGES_LOST, CURSOR_EXPIRED or SUBSCRIBER_OVERFLOW: refetch your state, and subscribe again.
    """
    topicEvents(
      "A topic, or with pattern a glob."
      topic: String!
      "Reads topic as a glob, where * is any run of characters and ? is one. You get the topics that you may read."
      pattern: Boolean
      "An event's cursor, or the word earliest. Stored events after it come first, then live ones."
      after: String
    ): TopicEvent!
  }
`;
