import { isOurError } from '../base/errors';
import { MongodbPubSub } from '../pubsub/pubsub';
import { WorkQueues } from '../queues/work-queues';
import { Scheduler } from '../scheduler/scheduler';
import { Failure } from './errors';
import type { Target } from './target';
import type { Terminal } from './terminal';

export interface OpenOptions {
  /** The instance's name, for messages that are sent `to` it. */
  name?: string | undefined;
  /**
   * Whether the collections and indexes for schedules and jobs are made if they are missing.
   * @default false
   */
  maySetUp?: boolean;
}

/** The library's three classes on another program's channel. They neither fire nor work. */
export class Application {
  readonly pubsub: MongodbPubSub;
  #scheduler: Scheduler | undefined;
  #queues: WorkQueues | undefined;
  /** Until then a failure is the command's own, and is reported once, as that. */
  #isOpen = false;

  private constructor(
    readonly target: Target,
    private readonly terminal: Terminal,
    { name, maySetUp }: OpenOptions,
  ) {
    // Every reader can read what is not packed, graphql-mongodb-subscriptions too.
    this.pubsub = new MongodbPubSub(
      { connectionDb: target.db, channelName: target.channel, pack: false, name },
      { skipSetup: !maySetUp },
    );
    this.pubsub.on('warning', this.#report).on('gap', this.#report).on('error', this.#report);
  }

  static async open(target: Target, terminal: Terminal, options: OpenOptions = {}): Promise<Application> {
    const info = await target.find();
    if (!info) throw await target.noChannel();
    const application = new Application(target, terminal, options);
    try {
      await application.pubsub.ready();
    } catch (error) {
      await application.pubsub.close();
      if (!isOurError(error) || error.code !== 'INVALID_ARGUMENT') throw error;
      throw new Failure(
        `The collection "${info.name}" is not a channel.`,
        "Pass the application's channelName as --channel.",
      );
    }
    application.#isOpen = true;
    return application;
  }

  get queues(): WorkQueues {
    return (this.#queues ??= new WorkQueues({ pubsub: this.pubsub })
      .on('warning', this.#warn)
      .on('error', this.#report));
  }

  get scheduler(): Scheduler {
    this.#scheduler ??= new Scheduler({ pubsub: this.pubsub, queues: this.queues })
      .on('warning', this.#warn)
      .on('error', this.#report);
    return this.#scheduler;
  }

  /** An application that only publishes has no channel for signals, and needs none. */
  readonly #warn = (warning: Error): void => {
    if (!warning.message.includes('There is no channel')) this.#report(warning);
  };

  readonly #report = (error: Error): void => {
    if (this.#isOpen) this.terminal.note(this.target.explain(error).message);
  };
}
