import { ignore } from '../base/async';
import { detach } from '../base/async-context';
import { describe } from '../base/checks';
import type { ScheduledJobs } from '../queues/work-queues';

/** An application may have a topic for each user, and the mistake shows in the first few. */
const MAX_CHECKED_TOPICS = 100;

/** Warns of schedules that were probably meant for a queue. Each topic is looked up once, and no call waits for that. */
export class BoundTopicCheck {
  readonly #checked = new Set<string>();

  constructor(
    /** Gives nothing in a process that has no `WorkQueues`. */
    private readonly queues: () => ScheduledJobs | undefined,
    private readonly warn: (message: string) => void,
  ) {}

  /** For the topic of a schedule that has no `deliverTo`. */
  check(topic: string): void {
    const queues = this.#checked.size < MAX_CHECKED_TOPICS && !this.#checked.has(topic) && this.queues();
    if (!queues) return;
    this.#checked.add(topic);
    detach(() => queues.queuesOf([topic])).then((found) => {
      const [queue] = found.get(topic)!;
      if (queue === undefined) return;
      this.warn(
        `The topic ${describe(topic)} is bound to the queue ${describe(queue)}, but its schedule publishes to subscribers ` +
          "and makes no job. Add deliverTo: 'queues', or deliverTo: 'subscribers' if that is what you mean.",
      );
    }, ignore);
  }
}
