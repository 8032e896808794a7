import type { ModulesContainer } from '@nestjs/core';
import { settleWithin } from '../base/async';
import type { Worker } from '../queues/types';
import { defaultApplicationName } from './application-name';
import { CRON_WORK_OPTIONS, keyPrefixOf, runCron, syncCrons } from './crons';
import { discover, type Method } from './discovery';
import { type Events, logger } from './events';
import { type Plan, plan } from './plan';

/** The steps from an application's start to its end, in their order. `events-module.ts` ties them to Nest's hooks. */
export class Lifecycle {
  #plan!: Plan;
  readonly #workers: Worker[] = [];
  readonly #subscriptions: number[] = [];
  /** Calls of `@OnMessage` methods that have not ended. */
  readonly #listening = new Set<Promise<unknown>>();

  constructor(
    private readonly events: Events,
    private readonly modules: ModulesContainer,
  ) {}

  /** Also in a process that only serves, so that its jobs wait for workers that are deployed later. */
  bind(): Promise<void> {
    return this.#closeOnFailure(async () => {
      this.#plan = plan(discover(this.modules));
      const bindings = [...this.#plan.queues].flatMap(([queue, { handlers }]) =>
        [...handlers.keys()].filter((topic) => topic !== '*').map((topic) => this.events.queues.bind(queue, topic)),
      );
      await Promise.all(bindings);
    });
  }

  listen(): Promise<void> {
    return this.#closeOnFailure(async () => {
      const subscribing = this.#plan.listeners.map(({ topic, options, call }) =>
        this.events.pubsub.subscribe(topic, (payload, message) => this.#track(call, payload, message), options),
      );
      this.#subscriptions.push(...(await Promise.all(subscribing)));
    });
  }

  work(): Promise<void> {
    return this.#closeOnFailure(async () => {
      const { scheduler, queues, workers, application } = this.events;
      if (!workers) return;
      const { crons } = this.#plan;
      const name = application ?? defaultApplicationName(this.modules);
      const prefix = keyPrefixOf(name);
      const removed = await syncCrons(this.events, prefix, crons);
      if (removed.length > 0) logger.warn(`Cancelled the crons that ${name} no longer declares: ${removed.join(', ')}`);
      if (crons.size > 0) logger.log(`Crons of ${name}: ${[...crons.keys()].join(', ')}`);

      for (const [name, cron] of crons)
        this.#workers.push(queues.work(prefix + name, (job) => runCron(cron, job), CRON_WORK_OPTIONS));
      for (const [queue, { handlers, options }] of this.#plan.queues) {
        const byTopic = Object.fromEntries([...handlers].map(([topic, { call }]) => [topic, call]));
        this.#workers.push(queues.work(queue, byTopic, options));
      }
      await scheduler.start();
    });
  }

  /** No decorated method is called after this. Requests can still publish, schedule and queue. */
  async stop(): Promise<void> {
    const { pubsub, shutdownTimeoutMs: timeoutMs } = this.events;
    for (const id of this.#subscriptions.splice(0)) pubsub.unsubscribe(id);
    const listening = Promise.allSettled(this.#listening);
    this.#listening.clear();
    const closing = this.#workers.splice(0).map((worker) => worker.close({ timeoutMs }));
    await Promise.all([...closing, settleWithin(listening, timeoutMs)]);
  }

  close(): Promise<void> {
    return this.events.pubsub.close({ timeoutMs: this.events.shutdownTimeoutMs });
  }

  async #track(call: Method['call'], ...args: unknown[]): Promise<void> {
    const running = Promise.resolve(call(...args));
    this.#listening.add(running);
    await running.finally(() => this.#listening.delete(running));
  }

  /** Nest calls no shutdown hook after a failed start, and an open connection would keep the process alive. */
  async #closeOnFailure(step: () => Promise<void>): Promise<void> {
    try {
      await step();
    } catch (error) {
      await this.close();
      throw error;
    }
  }
}
