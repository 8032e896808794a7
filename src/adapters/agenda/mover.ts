import { checkText } from '../../base/checks';
import { isOurError } from '../../base/errors';
import { checkInstant } from '../../calendar/instant';
import type { AgendaCollection } from './agenda-collection';
import {
  type AgendaJob,
  describeEnd,
  type Handover,
  isDisabled,
  isPlannedAgain,
  pendingRun,
  repeats,
} from './agenda-job';
import type { Copy, CopyStore } from './copies';
import type { AgendaImportLine } from './types';

/** A job that changes under us this often is in constant use by Agenda. */
const MAX_TRIES = 5;
const UNTRANSLATABLE = ['INVALID_ARGUMENT', 'PAYLOAD_TOO_LARGE'];
const LOCKED =
  'Agenda is running it, or is about to. Repeat the import. ' +
  'A job that repeats more often than processEvery stays locked until Agenda stops.';
const PLANNED_AGAIN = 'Agenda planned it again after the last import. Remove the code that saves it to Agenda.';

type Result = Omit<AgendaImportLine, 'id' | 'name'>;

export interface MoverOptions {
  agenda: AgendaCollection;
  stores: Record<Handover['as'], CopyStore>;
  /** Binds the queue of this name to the topic of this name. */
  bind: (name: string) => Promise<void>;
  lockLifetimeMs: number;
  dryRun: boolean;
}

/** Takes a job through the steps of `Handover`, from whichever it has reached. */
export class Mover {
  constructor(private readonly options: MoverOptions) {}

  async move(job: AgendaJob): Promise<Result> {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const result = await this.#tryToMove(job);
      if (result) return result;
      const current = await this.options.agenda.read(job);
      if (!current) return { outcome: 'finished', reason: 'It was removed from Agenda during the import.' };
      job = current;
    }
    return { outcome: 'locked', reason: LOCKED };
  }

  /** Resolves with nothing if someone else has changed the document meanwhile. */
  async #tryToMove(job: AgendaJob): Promise<Result | undefined> {
    const { agenda, lockLifetimeMs, dryRun } = this.options;
    const { imported, lockedAt } = job;
    if (imported && imported.step !== 'done') return dryRun ? moved('imported', imported) : this.#finish(job);
    if (imported && !isPlannedAgain(job)) return moved('alreadyImported', imported);
    if (lockedAt && Date.now() - Number(lockedAt) < lockLifetimeMs) return { outcome: 'locked', reason: LOCKED };
    const nextRunAt = pendingRun(job);
    if (nextRunAt === undefined) {
      const reason = describeEnd(job);
      return { outcome: 'finished', ...(reason && { reason }) };
    }

    const disabled = isDisabled(job);
    const round = (imported?.round ?? 0) + 1;
    // A job cannot be paused, so a disabled one-off becomes a schedule.
    const as = repeats(job) || disabled ? 'schedule' : 'job';
    const key = (await agenda.keyOf(job)) + (round > 1 && !repeats(job) ? `:${round}` : '');
    const handover: Handover = { step: 'taken', round, as, key, nextRunAt, disabled, copies: imported?.copies ?? [] };
    const copy = await this.#prepare(job, handover);
    if ('outcome' in copy) return copy;
    if (dryRun) return moved('imported', handover, copy.notes);
    // Before the job is taken, so that a user who may not write here leaves it with Agenda.
    await this.options.bind(job.name);
    const taken = await agenda.take(job, handover);
    return taken ? this.#finish(taken) : undefined;
  }

  async #finish(job: AgendaJob): Promise<Result | undefined> {
    const { agenda, stores, bind } = this.options;
    let handover = job.imported!;
    const store = stores[handover.as];
    let notes: string[] = [];
    if (handover.step === 'taken') {
      // The job's data may have changed between our reading it and taking it.
      const copy = await this.#prepare(job, handover);
      if ('outcome' in copy) return (await agenda.giveBack(job, handover)) ? copy : undefined;
      await bind(job.name);
      notes = copy.notes;
      handover = { ...handover, step: 'stored', copies: await copy.hold() };
      const stored = await agenda.record(job, handover);
      if (!stored) {
        // Another importer was quicker, and its copy may have run and gone. If the user has removed the job, keep ours.
        const current = await agenda.read(job);
        const kept = current?.imported?.copies ?? [];
        if (current)
          await store.discard(
            handover,
            handover.copies.filter((id) => !kept.includes(id)),
          );
        else await store.release(handover);
        return current ? undefined : moved('imported', handover, notes);
      }
      job = stored;
    }
    await store.release(handover);
    await agenda.record(job, { ...handover, step: 'done' });
    return moved('imported', handover, notes);
  }

  async #prepare(job: AgendaJob, handover: Handover): Promise<Copy | Result> {
    try {
      checkText('Its name', job.name);
      checkInstant('Its nextRunAt', handover.nextRunAt);
      if (typeof handover.nextRunAt !== 'object')
        return { outcome: 'unsupported', reason: 'Its nextRunAt is no date.' };
      return await this.options.stores[handover.as].prepare(job, handover);
    } catch (error) {
      if (!isOurError(error) || !UNTRANSLATABLE.includes(error.code)) throw error;
      return { outcome: 'unsupported', reason: error.message };
    }
  }
}

function moved(outcome: Result['outcome'], handover: Handover, notes: string[] = []): Result {
  const { as, key, nextRunAt, disabled, round } = handover;
  const reason = (round > 1 && outcome === 'imported' ? [PLANNED_AGAIN, ...notes] : notes).join(' ');
  return { outcome, as, key, nextRunAt, ...(disabled && { paused: true }), ...(reason && { reason }) };
}
