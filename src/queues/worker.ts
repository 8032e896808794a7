import { ignore, settleWithin } from '../base/async';
import { performance } from '../base/timers';
import { ClaimLoop } from '../leases/claim-loop';
import { ClaimedMemory } from '../leases/claimed-memory';
import { Leases } from '../leases/leases';
import { type LeaseTimes, pollMs } from '../leases/options';
import { Endings, type EndingServices } from './endings';
import { Gate, type GateServices, type Ticket } from './flow/gate';
import { SETTINGS_TOPIC } from './flow/settings';
import { keepSweeping } from './flow/sweep';
import { vet } from './flow/vet';
import { type Claimed, DUE_INDEX, dueTopic, type JobDocument, REMOVED_TOPIC } from './job-document';
import { Pace } from './pace';
import { Reserve } from './reserve';
import { Runner } from './runner';
import type { JobServices } from './running-job';
import { Starter } from './starter';
import type { JobHandler, WorkOptions } from './types';

const WRITE_DEADLINE_MS = 2000;

export interface WorkerServices extends JobServices, EndingServices, GateServices, LeaseTimes {
  instanceName: string | undefined;
}

/** Works one queue in this process. A job passes from the loop through the reserve, the starter and the runner to its ending. */
export class QueueWorker {
  readonly #loop: ClaimLoop<JobDocument, Ticket>;
  readonly #gate: Gate;
  readonly #reserve: Reserve<Claimed>;
  readonly #starter: Starter;
  readonly #runner: Runner;
  readonly #endings: Endings;
  readonly #stopped = new AbortController();
  readonly #unlisten: (() => void)[];
  /** When there was last word of removed or cancelled jobs, by `performance.now()`. */
  #removalAt = -Infinity;
  #closing: Promise<void> | undefined;

  constructor(
    queue: string,
    handlers: Map<string, JobHandler>,
    options: Required<WorkOptions>,
    services: WorkerServices,
  ) {
    const { jobs, signals, leaseMs, pollIntervalMs, instanceName, reporter } = services;
    const { concurrency, timeoutMs, maxAttempts } = options;
    const { signal } = this.#stopped;
    const gate = (this.#gate = new Gate(queue, instanceName === undefined ? [''] : ['', instanceName], services));
    const memory = new ClaimedMemory();
    const leases = new Leases(jobs, leaseMs, memory);
    const pace = new Pace(concurrency, services.time);
    /** As of the capacity that the loop has last asked for, and so of its next claim. */
    let ahead = 0;
    const freeSlots = (): number => concurrency - runner.size - starter.length;
    const freed = (): void => {
      reserve.slotFreed();
      this.#loop.capacityFreed();
    };
    const endings = (this.#endings = new Endings(leases, options, services, () => {
      freed();
      gate.shareFreed();
    }));
    const runner = (this.#runner = new Runner({
      ...{ handlers, services, endings, pace, timeoutMs },
      renewal: leases.renewal,
      onSlotFreed: freed,
    }));
    const starter = (this.#starter = new Starter({
      ...{ services, leases, gate, runner, endings, pace, maxAttempts, signal },
      onDrained: freed,
    }));
    const reserve = (this.#reserve = new Reserve<Claimed>({
      time: services.time,
      freeSlots,
      start: (claims) => starter.add(claims),
      landed: () => this.#loop.landed(),
      handBack: (claim) => endings.handBack(claim),
      onReturned: () => {
        pace.reset();
        freed();
      },
    }));
    this.#loop = new ClaimLoop(leases, signals, {
      filter: gate.filter,
      index: DUE_INDEX,
      topic: dueTopic(queue),
      pollIntervalMs,
      capacity: () => {
        if (starter.isOnTrial || reserve.isReturning) return 0;
        // Under priorities and limits a job is chosen when it can start. A manual clock tells nothing of a handler's pace.
        ahead = gate.isUnrestricted && !services.time.isManual ? pace.ahead : 0;
        // The next jobs are claimed while the last ones' results are written, but no further.
        return Math.min(freeSlots() + ahead - reserve.length, 2 * (concurrency + ahead) - leases.load, memory.room);
      },
      fields: (now) => ({ state: 'running', startedAt: now, ...(ahead > 0 && { ahead: true }) }),
      surplus: { state: 'waiting', due: '$runAt' },
      isUnrestricted: () => gate.isUnrestricted,
      select: (offer, incoming) => gate.select(offer, incoming + reserve.length + starter.length),
      context: () => gate.plainTicket(),
      vet: async (claims, stamp) => {
        // The word may have overtaken the claim's reply.
        if (this.#removalAt > stamp.sentAt) await leases.confirm(claims).catch(ignore);
        return vet(claims, stamp, endings, services);
      },
      run: (claims, ticket) => reserve.add(starter.admit(claims, ticket)),
      onError: reporter.error,
    });
    this.#unlisten = [
      signals.listen(REMOVED_TOPIC, (ids) => {
        this.#removalAt = performance.now();
        void reserve.holdFor(leases.confirm(ids ? leases.among(ids as string[]) : leases.held).catch(ignore));
      }),
      signals.listen(SETTINGS_TOPIC, (queues) => {
        if (queues?.includes(queue) === false) return;
        gate.settings.expire();
        this.#loop.wake(0);
      }),
    ];
    void keepSweeping(queue, {
      ...{ groups: services.groups, settings: gate.settings, signal, onError: reporter.error },
      periodMs: () => Math.min(leaseMs, pollMs(pollIntervalMs, signals.areHeard)),
      idleMs: leaseMs,
    });
  }

  close(timeoutMs: number): Promise<void> {
    return (this.#closing ??= this.#close(timeoutMs));
  }

  async #close(timeoutMs: number): Promise<void> {
    this.#endings.quiet = true;
    this.#stopped.abort();
    const stopped = this.#loop.stop();
    this.#reserve.close();
    if (this.#runner.size > 0) await settleWithin(this.#runner.idle(), timeoutMs);
    this.#runner.interruptAll();
    for (const unlisten of this.#unlisten) unlisten();
    await settleWithin(
      stopped.then(() => this.#starter.idle()).then(() => Promise.all([this.#endings.idle(), this.#gate.close()])),
      WRITE_DEADLINE_MS,
    );
  }
}
