import { collectionOf } from '../../database/database';
import { count, some } from '../text';
import { BOUNDED, type Check, info, type Subject, type Verdict, warning } from './finding';

const MAX_CHANNELS = 20;
/** The counts only have to show whether something is left. */
const MAX_COUNT = 1000;
const ANY_DUE = { $gte: new Date(0) };

/** A new `channelName` leaves the schedules and jobs of the old one behind. They may also be another application's. */
export const checkOtherChannels: Check = async (subject) => {
  const { db, channel } = subject.target;
  const names = (await db.listCollections({}, { nameOnly: true }).toArray()).map(({ name }) => name);
  const others = names.flatMap((name) => (name.endsWith('_meta') ? name.slice(0, -'_meta'.length) : []));
  const verdicts: Verdict[] = [];
  for (const other of others
    .filter((name) => name !== channel)
    .sort()
    .slice(0, MAX_CHANNELS))
    verdicts.push(...(await judge(subject, other)));
  return verdicts;
};

async function judge({ target, hello, lateMs }: Subject, channel: string): Promise<Verdict[]> {
  const meta = collectionOf<{ _id: string }>(target.db, `${channel}_meta`);
  // The application may have collections with such names too.
  if (!(await meta.findOne({ _id: { $in: ['schedules', 'jobs'] }, v: { $exists: true } }))) return [];
  const countDue = (due: object): Promise<number[]> =>
    Promise.all(
      Object.entries({ schedules: { status: 'active' }, jobs: { queue: { $gte: '' } } }).map(([suffix, filter]) =>
        collectionOf(target.db, `${channel}_${suffix}`).countDocuments(
          { ...filter, due },
          { limit: MAX_COUNT, ...BOUNDED },
        ),
      ),
    );
  const [schedules, jobs] = (await countDue(ANY_DUE)) as [number, number];
  if (schedules + jobs === 0) return [];
  const message =
    `The channel ${some([channel])} has ${Math.max(schedules, jobs) === MAX_COUNT ? 'at least ' : ''}` +
    `${count(schedules, 'schedule')} and ${count(jobs, 'unfinished job')}, which run only under that channelName.`;
  const overdue = await countDue({ ...ANY_DUE, $lt: new Date(Number(hello.localTime) - lateMs) });
  if (overdue.every((each) => each === 0)) return [info(message)];
  const fix =
    'Run a scheduler and workers with that channelName, or remove them. See "doctor --channel" with that name.';
  return [warning(`${message} Some are overdue.`, fix)];
}
