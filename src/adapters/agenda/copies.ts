// Our copy of one of Agenda's jobs. It is stored on hold, and released only once Agenda's document names it.
import { describe } from '../../base/checks';
import { invalid } from '../../base/errors';
import type { Bus } from '../../bus/bus';
import { LAST_INSTANT } from '../../calendar/instant';
import type { Clock } from '../../database/clock';
import type { Notifier } from '../../leases/notifier';
import { compileRegExps } from '../../payload/type-hints';
import { checkJob } from '../../queues/options';
import type { WorkQueues } from '../../queues/work-queues';
import { checkDefinition, newDocument } from '../../scheduler/definition';
import { DUE_TOPIC, type ScheduleDocument, type ScheduleTable } from '../../scheduler/schedule-document';
import type { ScheduleDefinition } from '../../scheduler/types';
import { type AgendaJob, type Handover, repeats } from './agenda-job';
import { type ProcessZone, timingOf } from './repetition';

/** No process claims a job or schedule that is due then. */
const ON_HOLD = new Date(LAST_INSTANT);

export interface Copy {
  /** What the user should know about it. */
  notes: string[];
  /** Stores it unless its key is taken, and resolves with the ids of whatever has the key. */
  hold(): Promise<string[]>;
}

/** Where copies of one kind are kept. */
export interface CopyStore {
  /** Writes nothing. Throws, with the reason, if the job cannot be translated. */
  prepare(job: AgendaJob, handover: Handover): Promise<Copy>;
  release(handover: Handover): Promise<void>;
  /** Removes those among `ids` that are still on hold. */
  discard(handover: Handover, ids: string[]): Promise<void>;
}

export class JobCopies implements CopyStore {
  constructor(
    private readonly bus: Bus,
    private readonly queues: WorkQueues,
  ) {}

  async prepare({ name, data, priority }: AgendaJob, { key, nextRunAt, copies: earlier }: Handover): Promise<Copy> {
    const payload = compileRegExps(data);
    const options = { key, priority: priority ?? undefined, session: null };
    checkJob(this.bus.codec, name, payload, { ...options, at: nextRunAt });
    const hold = async (): Promise<string[]> => {
      // Agenda's `unique` replaces a run that has not started.
      for (const id of earlier) await this.queues.remove({ id, state: 'waiting' }, { session: null });
      return (await this.queues.publish(name, payload, { ...options, at: ON_HOLD })).map(({ id }) => id);
    };
    return { notes: [], hold };
  }

  async release({ copies, nextRunAt }: Handover): Promise<void> {
    for (const id of await this.#onHold(copies)) await this.queues.reschedule({ id }, { at: nextRunAt, session: null });
  }

  async discard(_: Handover, ids: string[]): Promise<void> {
    for (const id of await this.#onHold(ids)) await this.queues.remove({ id }, { session: null });
  }

  async #onHold(ids: string[]): Promise<string[]> {
    const found = await Promise.all(ids.map((id) => this.queues.find({ id, brief: true })));
    return found.flat().flatMap(({ id, runAt }) => (runAt.getTime() === LAST_INSTANT ? id : []));
  }
}

export class ScheduleCopies implements CopyStore {
  constructor(
    private readonly bus: Bus,
    private readonly table: ScheduleTable,
    private readonly notifier: Notifier,
    private readonly zone: ProcessZone,
  ) {}

  async prepare(job: AgendaJob, handover: Handover): Promise<Copy> {
    const notes: string[] = [];
    const { _id, ...fields } = this.#translate(job, handover, (note) => notes.push(note));
    const existing = await this.table.findOne({ _id }, { topic: 1, due: 1, deliverTo: 1 });
    if (existing && (existing.topic !== job.name || existing.deliverTo !== 'queues')) {
      throw invalid(
        `Its key ${describe(_id)} belongs to a schedule that does not make this job. Rename that schedule.`,
      );
    }
    if (existing && Number(existing.due) !== LAST_INSTANT) {
      notes.push('A schedule with its key exists already, and is kept as it is.');
    }
    const hold = async (): Promise<string[]> => {
      const stored = await this.table.run(
        (schedules, options) =>
          schedules.findOneAndUpdate(
            { _id },
            { $setOnInsert: fields },
            { ...options, upsert: true, returnDocument: 'after', projection: { series: 1 } },
          ),
        { isWrite: true },
      );
      return [stored!.series];
    };
    return { notes, hold };
  }

  async release({ key, copies, nextRunAt }: Handover): Promise<void> {
    const when = { due: ON_HOLD, series: { $in: copies } };
    await this.table.apply([key], { when, update: [{ $set: { due: '$runAt' } }] });
    this.notifier.sendDue(DUE_TOPIC, nextRunAt.getTime());
  }

  async discard({ key }: Handover, ids: string[]): Promise<void> {
    await this.table.apply([key], { when: { due: ON_HOLD, series: { $in: ids } }, update: 'delete' });
  }

  #translate(job: AgendaJob, { key, nextRunAt, disabled }: Handover, warn: (note: string) => void): ScheduleDocument {
    const definition: ScheduleDefinition = {
      ...{ key, topic: job.name, payload: compileRegExps(job.data), deliverTo: 'queues' },
      priority: job.priority ?? undefined,
      // Agenda starts the next run of a job only when the last has ended.
      ...(repeats(job) ? { ...timingOf(job, nextRunAt, this.zone), overlap: 'queue' } : { at: nextRunAt }),
    };
    // The next run is Agenda's, also if that is overdue or a retry. So the clock has no say, and endAt cannot have passed.
    const longAgo = { now: () => 0, after: () => 0 } as Pick<Clock, 'now' | 'after'> as Clock;
    const doc = newDocument(checkDefinition(definition, this.bus.codec, warn), longAgo);
    return { ...doc, status: disabled ? 'paused' : 'active', next: nextRunAt, runAt: nextRunAt, due: ON_HOLD };
  }
}
