import { invalid, toError } from '../base/errors';
import { TrackedPromise } from '../base/tracked-promise';
import type { Attempt } from './attempt';
import type { JobDocument } from './job-document';
import { checkJob } from './options';
import type { JobHandle, JobOptions } from './types';

/** The jobs that one attempt publishes. Each has a key made of its number, so that a retry publishes none twice. */
export class FollowUps {
  readonly #published: TrackedPromise<JobHandle[]>[] = [];
  /** By topic. */
  readonly #counts = new Map<string, number>();
  #haveSomeExpired = false;

  constructor(private readonly attempt: Attempt) {}

  add(topic: string, payload: unknown, options: JobOptions): Promise<JobHandle[]> {
    this.#published.push(TrackedPromise.of(this.#publish(topic, payload, options)));
    return this.#published.at(-1)!;
  }

  /**
   * Waits until they are stored. `unhandled` is the failure of one that the handler neither awaited nor caught. `counts`
   * are those of this attempt and the earlier ones, if all were stored.
   */
  async settle(): Promise<{ unhandled?: Error | undefined; counts?: JobDocument['followUps'] }> {
    const outcomes = await Promise.allSettled(this.#published.map(({ source }) => source));
    for (const [index, outcome] of outcomes.entries())
      if (outcome.status === 'rejected' && !this.#published[index]!.isHandled)
        return { unhandled: toError(outcome.reason) };
    if (outcomes.some(({ status }) => status === 'rejected')) return {};
    const counts = new Map(this.attempt.claim.doc.followUps);
    for (const [topic, count] of this.#counts) counts.set(topic, Math.max(count, counts.get(topic) ?? 0));
    return { counts: [...counts] };
  }

  async #publish(given: string, payload: unknown, options: JobOptions): Promise<JobHandle[]> {
    const { doc } = this.attempt.claim;
    const { bus, producer, store, watcher } = this.attempt.worker.context;
    const request = checkJob(bus.codec, given, payload, options);
    if (options.session) throw invalid('followUp takes no session. Use queues.publish() in a transaction.');
    if (request.key === undefined) {
      const { topic } = request;
      const number = (this.#counts.get(topic) ?? 0) + 1;
      this.#counts.set(topic, number);
      request.key = `${doc._id}/${number}/${topic}`;
      if (doc.followUps?.some(([each, count]) => each === topic && count >= number)) {
        const kept = await store.withKey(request.key);
        this.#haveSomeExpired ||= kept.length === 0;
        return kept.map(({ _id: id, queue }) => watcher.handleOf({ id, queue, duplicate: true }));
      }
    }
    if (options.dependsOn && this.#haveSomeExpired) {
      // They have no handles, so the new job would run without their results.
      throw (this.attempt.gaveUp ??= invalid(
        'Follow-ups of an earlier attempt have expired or were removed, so no job can depend on them. Publish this job anew.',
      ));
    }
    const refs = await producer.publish({ ...request, tid: request.tid ?? doc.tid, parentId: doc._id });
    return refs.map((ref) => watcher.handleOf(ref));
  }
}
