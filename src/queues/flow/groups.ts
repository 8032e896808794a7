// Each group is a line. Only its front job has a `due`, so claims never meet the others. A unique index allows one front.
import type { Document, IndexDescription } from 'mongodb';
import { ignore } from '../../base/async';
import { Batcher } from '../../base/batcher';
import { Code, codeOf } from '../../database/driver-errors';
import { withIndexes } from '../../leases/lazy-index';
import type { Table } from '../../leases/table';
import type { Signals } from '../../leases/wake-signals';
import { dueTopic, has, type JobDocument } from '../job-document';

export const LINE_INDEX = 'line';
const FRONT_INDEX = 'front';
export const GROUP_INDEXES: IndexDescription[] = [
  { name: FRONT_INDEX, key: { queue: 1, group: 1 }, unique: true, partialFilterExpression: { front: true } },
  { name: LINE_INDEX, key: { queue: 1, group: 1, behind: 1, _id: 1 }, ...has('behind') },
];
export const IN_LINE = { behind: { $gte: -Infinity } };

const PAGE_SIZE = 1000;
/** Past this, others are busy with the same groups, and the sweep sees to what they leave. */
const MAX_ROUNDS = 10;

export type InLine = Pick<JobDocument, '_id' | 'turn'>;

export interface Line {
  queue: string;
  group: string;
  /** The id of the job that was next a while ago. It saves two reads. */
  next?: string | undefined;
}

export function isBefore(a: InLine, b: InLine): boolean {
  return a.turn! < b.turn! || (a.turn === b.turn && a._id < b._id);
}

/**
 * Moves groups on. Whoever adds to a line or leaves its front calls `advance`, and workers `sweep` for those who died
 * before they could. A race may put the wrong job in front, so a worker looks at `firsts` before it starts one.
 */
export class Groups {
  readonly #advances = new Batcher<Line, void>((lines) => this.#advanceAll(lines), { maxItems: PAGE_SIZE });

  constructor(
    private readonly jobs: Table<JobDocument>,
    private readonly signals: Signals,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Gives the group a front, if it needs one. It never rejects. */
  advance(line: Line): Promise<void> {
    return this.#advances.add(line);
  }

  idle(): Promise<void> {
    return this.#advances.idle();
  }

  /** The first job behind the front of each of these groups. It costs one key for each, however long their lines are. */
  async firsts(queue: string, groups: string[]): Promise<Map<string, InLine>> {
    const pipeline = firstsOf({ queue, group: { $in: groups } });
    const options = { hint: LINE_INDEX, batchSize: groups.length + 1 };
    const firsts = await this.#read(() =>
      this.jobs.retry((jobs) => jobs.aggregate<First>(pipeline, options).toArray()),
    );
    return new Map(firsts.map(({ _id: group, id, turn }) => [group, { _id: id, turn }]));
  }

  async sweep(queue: string, signal: AbortSignal): Promise<void> {
    await this.jobs.ready();
    const pipeline = [...firstsOf({ queue }), { $project: { _id: 1 } }];
    const options = { hint: LINE_INDEX, batchSize: PAGE_SIZE, allowDiskUse: true };
    await this.#read(() =>
      this.jobs.once(async (jobs) => {
        const page: string[] = [];
        const cursor = jobs.aggregate<First>(pipeline, options);
        try {
          for (let first; !signal.aborted && (first = await this.jobs.database.reply(cursor.next(), 60_000));) {
            if (page.push(first._id) === PAGE_SIZE) await this.#advance(queue, page.splice(0));
          }
        } finally {
          cursor.close().catch(ignore);
        }
        await this.#advance(queue, page);
      }),
    );
  }

  async #advanceAll(lines: Line[]): Promise<void[]> {
    const byQueue = new Map<string, Map<string, string | undefined>>();
    for (const { queue, group, next } of lines) {
      const groups = byQueue.get(queue) ?? new Map<string, string | undefined>();
      byQueue.set(queue, groups.set(group, groups.has(group) ? undefined : next));
    }
    const advances = [...byQueue].map(async ([queue, groups]) => {
      const known = [...groups.values()].filter((id) => id !== undefined);
      const areInFront = await this.#promote(queue, known);
      await this.#advance(
        queue,
        [...groups].flatMap(([group, next]) => (areInFront && next ? [] : group)),
      );
    });
    await Promise.all(advances.map((advance) => advance.catch(this.onError)));
    return [];
  }

  async #advance(queue: string, groups: string[]): Promise<void> {
    for (let round = 0; round < MAX_ROUNDS && groups.length > 0; round++) {
      const firsts = await this.firsts(queue, groups);
      if (firsts.size > 0) for (const group of await this.#clearFronts(queue, firsts)) firsts.delete(group);
      if (
        await this.#promote(
          queue,
          [...firsts.values()].map(({ _id }) => _id),
        )
      )
        return;
      groups = [...firsts.keys()];
    }
  }

  /** Takes away the fronts that have ended, or that an earlier job has overtaken. Resolves with the other groups. */
  async #clearFronts(queue: string, firsts: Map<string, InLine>): Promise<string[]> {
    const filter = { queue, group: { $in: [...firsts.keys()] }, front: true } as const;
    const projection = { group: 1, state: 1, attempts: 1, turn: 1, heldUntil: 1 };
    const options = { hint: FRONT_INDEX, projection, batchSize: firsts.size + 1 };
    const fronts = await this.#read(() => this.jobs.retry((jobs) => jobs.find(filter, options).toArray()));
    const now = new Date(this.jobs.database.clock.now());
    const [ended, overtaken, held]: [string[], string[], string[]] = [[], [], []];
    for (const front of fronts) {
      const { _id, group, state, attempts, heldUntil } = front;
      if ((state === 'done' || state === 'dead') && !(heldUntil && heldUntil > now)) ended.push(_id);
      else if (state === 'waiting' && attempts === 0 && isBefore(firsts.get(group!)!, front)) overtaken.push(_id);
      else held.push(group!);
    }
    const hasEnded = { state: { $in: ['done', 'dead'] }, heldUntil: { $not: { $gt: now } } };
    await this.#update(ended, hasEnded, [{ $unset: ['front', 'lease', 'heldUntil'] }]);
    const isUnstarted = { front: true, state: 'waiting', attempts: 0 };
    await this.#update(overtaken, isUnstarted, [{ $set: { behind: '$turn' } }, { $unset: ['front', 'due'] }]);
    return held;
  }

  /** Resolves with whether all of them are in front now. */
  async #promote(queue: string, ids: string[]): Promise<boolean> {
    if (ids.length === 0) return true;
    const now = this.jobs.database.clock.now();
    // Behind what is due already, or a group with an old backlog would always go first.
    const $set = { front: true, due: { $max: ['$runAt', new Date(now)] } };
    try {
      return (await this.#update(ids, { behind: { $exists: true } }, [{ $set }, { $unset: 'behind' }])) === ids.length;
    } catch (error) {
      if (codeOf(error) !== Code.DuplicateKey) throw error;
      return false;
    } finally {
      this.signals.sendDue(dueTopic(queue), now);
    }
  }

  async #update(ids: string[], condition: Document, update: Document[]): Promise<number> {
    if (ids.length === 0) return 0;
    const filter = { ...condition, _id: { $in: ids } };
    return (await this.jobs.retry((jobs) => jobs.updateMany(filter, update, { hint: '_id_' }))).matchedCount;
  }

  #read<T>(read: () => Promise<T>): Promise<T> {
    return withIndexes(this.jobs, GROUP_INDEXES, read);
  }
}

interface First {
  /** The group. */
  _id: string;
  id: string;
  turn: number;
}

/** In this form, the server seeks from group to group. */
function firstsOf(filter: Document): Document[] {
  return [
    { $match: { ...filter, ...IN_LINE } },
    { $sort: { group: 1, behind: 1, _id: 1 } },
    { $group: { _id: '$group', id: { $first: '$_id' }, turn: { $first: '$behind' } } },
  ];
}
