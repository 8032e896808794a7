import type { Db } from 'mongodb';
import { ignore } from '../../base/async';
import { checkBoolean, checkCollectionName, checkNumber, checkOptions, describe, optional } from '../../base/checks';
import { invalid } from '../../base/errors';
import { Zone } from '../../calendar/zone';
import { findCollection } from '../../database/database';
import { Notifier } from '../../leases/notifier';
import { openTable } from '../../tables/table';
import { contextOf } from '../../queues/context';
import type { WorkQueues } from '../../queues/work-queues';
import { type ScheduleDocument, SCHEDULES } from '../../scheduler/schedule-document';
import { internalsOf } from '../../scheduler/internals';
import { AgendaCollection, DEFAULT_COLLECTION } from './agenda-collection';
import { JobCopies, ScheduleCopies } from './copies';
import { Mover } from './mover';
import type { ProcessZone } from './repetition';
import type { AgendaImportOptions, AgendaImportReport } from './types';

const OPTIONS = ['scheduler', 'queues', 'collection', 'timezone', 'lockLifetimeMs', 'dryRun'];

/**
 * Moves the pending jobs of Agenda 5 or 6 in `db` to the scheduler and the queues, and disables them in Agenda, which may
 * go on running meanwhile. It deletes nothing. If it is interrupted or rejects, call it again: it finishes what it began.
 */
export async function importAgendaJobs(
  db: { databaseName: string; collection: unknown },
  options: AgendaImportOptions,
): Promise<AgendaImportReport> {
  const source = checkDb(db);
  // A misspelt dryRun must not start a real import.
  checkOptions('the options of importAgendaJobs', options, OPTIONS);
  const dryRun = optional(checkBoolean, 'dryRun', options.dryRun) ?? false;
  const collection = optional(checkCollectionName, 'collection', options.collection);
  const lockLifetimeMs = optional(checkNumber, 'lockLifetimeMs', options.lockLifetimeMs, 0) ?? 600_000;
  const zone = checkZone(options.timezone);
  const queues = options.queues as WorkQueues;
  if (!queues || !contextOf(queues)) throw invalid('queues is not a WorkQueues. Pass new WorkQueues({ pubsub }).');
  const { bus } = internalsOf(options.scheduler);
  bus.checkOpen();
  bus.database.needServer('importAgendaJobs');
  if (collection && !(await findCollection(source, collection))) {
    throw invalid(
      `The database ${describe(source.databaseName)} has no collection ${describe(collection)}. Check both names.`,
    );
  }

  const agenda = new AgendaCollection(source, collection ?? DEFAULT_COLLECTION);
  // A lost signal only makes schedulers find the schedule at their next poll.
  const ignoreWarning = (): void => ignore();
  const notifier = Notifier.join(bus, ignoreWarning);
  const stores = {
    job: new JobCopies(bus, queues),
    schedule: new ScheduleCopies(bus, openTable<ScheduleDocument>(bus, SCHEDULES), notifier, zone),
  };
  const bindings = new Map<string, Promise<void>>();
  const bind = (name: string): Promise<void> =>
    bindings.get(name) ?? bindings.set(name, queues.bind(name, name)).get(name)!;
  try {
    return await moveAll(agenda, new Mover({ agenda, stores, bind, lockLifetimeMs, dryRun }), dryRun);
  } finally {
    await notifier.leave(ignoreWarning);
  }
}

async function moveAll(agenda: AgendaCollection, mover: Mover, dryRun: boolean): Promise<AgendaImportReport> {
  const counts = { imported: 0, alreadyImported: 0, finished: 0, locked: 0, unsupported: 0 };
  const report: AgendaImportReport = { dryRun, counts, jobs: [] };
  for await (const batch of agenda.batches()) {
    const moves = batch.map(async (job) => ({
      id: String(job._id),
      name: String(job.name),
      ...(await mover.move(job)),
    }));
    // If one fails, the others must have ended before the caller hears of it.
    await Promise.allSettled(moves);
    for (const line of await Promise.all(moves)) {
      report.jobs.push(line);
      counts[line.outcome]++;
    }
  }
  return report;
}

function checkDb(db: unknown): Db {
  const { collection, command } = (db ?? {}) as Partial<Db>;
  if (typeof collection === 'function' && typeof command === 'function') return db as Db;
  throw invalid(`db is ${describe(db)}. Pass Agenda's database: client.db('name'), or mongoose.connection.db.`);
}

function checkZone(timezone: string | undefined): ProcessZone {
  if (timezone == null) return { name: new Intl.DateTimeFormat().resolvedOptions().timeZone, isGuess: true };
  Zone.named(timezone);
  return { name: timezone, isGuess: false };
}
