import { GlobIndex } from '../../base/glob-index';
import type { Binding } from '../../queues/types';
import { DUE_INDEX, type ScheduleDocument, SCHEDULES } from '../../scheduler/schedule-document';
import { BOUNDED, readPauseAll } from '../storage';
import { duration, shorten, some } from '../text';
import { aggregate, counted, fault, type Verdict, warning, type WorkCheck } from './verdict';

const MAX_TOPICS = 10_000;

export const checkLateSchedules: WorkCheck = async (inspection) => {
  const { storage, now, lateMs, maxRead: limit } = inspection;
  const verdicts: Verdict[] = [];
  const schedules = storage.beside<ScheduleDocument>(SCHEDULES.suffix);
  const projection = { due: 1, error: 1 };

  // A process that holds a schedule keeps its `due` in the future, however long the run takes.
  const overdue = { status: 'active', due: { $lt: new Date(now - lateMs) } } as const;
  const oldest = await schedules.findOne(overdue, { sort: { due: 1 }, projection, ...BOUNDED });
  if (await readPauseAll(storage)) {
    const more = { commandFix: 'Run "schedules resume --all".', about: { kind: 'schedules' } } as const;
    verdicts.push(warning('All schedules are paused, by pauseAll().', 'Call scheduler.resumeAll().', more));
  } else if (oldest) {
    const message =
      `${counted(await schedules.countDocuments(overdue, { limit, ...BOUNDED }), 'schedule', inspection)} overdue. ` +
      `${some([oldest._id])} has waited for ${duration(now - Number(oldest.due))}.`;
    const fix = 'Call scheduler.start() in a process that stays up. If one does, add more.';
    verdicts.push(fault(message, fix, { about: { kind: 'schedule', key: oldest._id } }));
  }

  const failed = await schedules.findOne({ status: 'failed' }, { projection, ...BOUNDED });
  if (failed) {
    const amount = await schedules.countDocuments({ status: 'failed' }, { limit, ...BOUNDED });
    const message = `${counted(amount, 'schedule', inspection)} failed, such as ${some([failed._id])}: ${shorten(failed.error ?? '', 200)}`;
    const fix = 'Correct the cause, then resume or cancel each.';
    const commandFix = `See "schedules list --status failed". ${fix}`;
    verdicts.push(fault(message, fix, { commandFix, about: { kind: 'failed-schedules' } }));
  }
  return verdicts;
};

/** A run for queues that finds none counts as a run, and makes no job. The soonest schedules are looked at. */
export const checkUnboundSchedules: WorkCheck = async ({ storage, maxRead }) => {
  const pipeline = [
    { $match: { status: 'active' } },
    { $limit: maxRead },
    { $match: { deliverTo: 'queues' } },
    { $group: { _id: '$topic', key: { $first: '$_id' } } },
    { $limit: MAX_TOPICS },
  ];
  const topics = await aggregate<{ _id: string; key: string }>(storage.beside(SCHEDULES.suffix), pipeline, DUE_INDEX);
  const unbound = new Map(topics.flatMap(({ _id, key }) => (typeof _id === 'string' ? [[_id, key]] : [])));
  if (unbound.size === 0) return [];
  const patterns = new GlobIndex<true>();
  const filter = { $or: [{ pattern: true }, { pattern: false, topic: { $in: [...unbound.keys()] } }] };
  for await (const { topic, pattern } of storage.beside<Binding>('bindings').find(filter, BOUNDED)) {
    if (!pattern) unbound.delete(topic);
    else if (typeof topic === 'string') patterns.set(topic, true);
  }
  const names = [...unbound.keys()].filter((topic) => patterns.matching(topic).length === 0).sort();
  if (names.length === 0) return [];
  const message = `Schedules deliver to queues on ${some(names)}, where no queue is bound. Their runs make no job.`;
  const about = { kind: 'schedule', key: unbound.get(names[0]!)! } as const;
  return [warning(message, 'Call queues.bind(queue, topic), or cancel those schedules.', { about })];
};
