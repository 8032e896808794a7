import { GlobIndex } from '../../base/glob-index';
import type { Binding } from '../../queues/types';
import { type ScheduleDocument, SCHEDULES } from '../../scheduler/schedule-document';
import type { Target } from '../target';
import { count, duration, shorten, some } from '../text';
import { BOUNDED, type Check, fault, info, ok, type Verdict, warning } from './finding';
import { checkTable } from './tables';

const MAX_TOPICS = 10_000;

export const checkSchedules: Check = async ({ target, hello, lateMs }) => {
  if (!(await target.find(SCHEDULES.suffix))) return (await target.find()) ? [info('Not used.')] : [];
  const verdicts = await checkTable(target, SCHEDULES);
  const schedules = target.beside<ScheduleDocument>(SCHEDULES.suffix);
  const now = hello.localTime.getTime();
  const projection = { due: 1, error: 1 };

  // A process that holds a schedule keeps its `due` in the future, however long the run takes.
  const overdue = { status: 'active', due: { $lt: new Date(now - lateMs) } } as const;
  const oldest = await schedules.findOne(overdue, { sort: { due: 1 }, projection, ...BOUNDED });
  if (await target.isSchedulerPaused()) {
    verdicts.push(warning('All schedules are paused, by pauseAll().', 'Run "schedules resume --all".'));
  } else if (oldest) {
    const message =
      `${count(await schedules.countDocuments(overdue, BOUNDED), 'schedule')} overdue. ` +
      `${some([oldest._id])} has waited for ${duration(now - Number(oldest.due))}.`;
    verdicts.push(fault(message, 'Call scheduler.start() in a process that stays up. If one does, add more.'));
  }

  const failed = await schedules.findOne({ status: 'failed' }, { projection, ...BOUNDED });
  if (failed) {
    const message =
      `${count(await schedules.countDocuments({ status: 'failed' }, BOUNDED), 'schedule')} failed, such as ` +
      `${some([failed._id])}: ${shorten(failed.error ?? '', 200)}`;
    verdicts.push(
      fault(message, 'See "schedules list --status failed". Correct the cause, then resume or cancel each.'),
    );
  }
  verdicts.push(...(await checkBindings(target)));
  if (verdicts.length > 0) return verdicts;
  return [
    ok(`${count(await schedules.countDocuments({ status: 'active' }, BOUNDED), 'active schedule')}, none overdue.`),
  ];
};

/** A run for queues that finds none counts as a run, and makes no job. */
async function checkBindings(target: Target): Promise<Verdict[]> {
  const pipeline = [
    { $match: { status: 'active', deliverTo: 'queues' } },
    { $group: { _id: '$topic' } },
    { $limit: MAX_TOPICS },
  ];
  const topics = await target.beside(SCHEDULES.suffix).aggregate<{ _id: string }>(pipeline, BOUNDED).toArray();
  const unbound = new Set(topics.map(({ _id }) => _id));
  if (unbound.size === 0) return [];
  const patterns = new GlobIndex<true>();
  const filter = { $or: [{ pattern: true }, { pattern: false, topic: { $in: [...unbound] } }] };
  for await (const { topic, pattern } of target.beside<Binding>('bindings').find(filter, BOUNDED)) {
    if (pattern) patterns.set(topic, true);
    else unbound.delete(topic);
  }
  const names = [...unbound].filter((topic) => patterns.matching(topic).length === 0).sort();
  if (names.length === 0) return [];
  const message = `Schedules deliver to queues on ${some(names)}, where no queue is bound. Their runs make no job.`;
  return [warning(message, 'Call queues.bind(queue, topic), or cancel those schedules.')];
}
