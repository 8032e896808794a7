import { Batcher } from '../base/batcher';
import { groupBy } from '../base/collections';
import { Code, codeOf } from '../database/driver-errors';
import { idsOf } from '../tables/table';
import type { QueueContext } from './context';
import type { Fields } from './job-document';
import { firstsOf, PAGE_SIZE } from './store';
import type { Sweep } from './sweeper';

/** Past this, others are busy with the same groups, and the sweep sees to what they leave. */
const MAX_ROUNDS = 10;

interface Line {
  queue: string;
  group: string;
  /** The id of the job that was next a while ago. It saves two reads. */
  next?: string | undefined;
}

export function isBefore(a: Fields<'turn'>, b: Fields<'turn'>): boolean {
  return a.turn! < b.turn! || (a.turn === b.turn && a._id < b._id);
}

/**
 * Each group is a line, and only its front job has a `due`, so claims never meet the others. A unique index allows one
 * front. Whoever adds to a line or ends its front job calls `advance`. If a process dies in between, a periodic sweep
 * finishes the handover. A race may put the wrong job in front, so a worker checks the line before it starts one.
 */
export class Groups {
  readonly #advances = new Batcher<Line>((lines) => this.#advanceAll(lines), { maxItems: PAGE_SIZE });

  constructor(private readonly context: QueueContext) {}

  /** Gives the group a front, if it needs one. It never rejects. */
  advance(line: Line): Promise<void> {
    return this.#advances.add(line);
  }

  idle(): Promise<void> {
    return this.#advances.idle();
  }

  /** It finds groups that were left without a front, by a crash or by a release that knows nothing of groups. */
  sweeps(queue: string): Sweep[] {
    const query = [...firstsOf({ queue }), { $project: { _id: 1 } }];
    return [{ query, hint: 'line', repair: (groups) => this.#advance(queue, groups) }];
  }

  async #advanceAll(all: Line[]): Promise<void> {
    const advances = [...groupBy(all, ({ queue }) => queue)].map(async ([queue, lines]) => {
      const nextOf = new Map<string, string | undefined>();
      for (const { group, next } of lines) nextOf.set(group, nextOf.has(group) ? undefined : next);
      const known = [...nextOf.values()].filter((id) => id !== undefined);
      const areInFront = await this.#promote(queue, known);
      const rest = [...nextOf].flatMap(([group, next]) => (areInFront && next ? [] : group));
      await this.#advance(queue, rest);
    });
    await Promise.all(advances.map((advance) => advance.catch(this.context.report)));
  }

  async #advance(queue: string, groups: string[]): Promise<void> {
    for (let round = 0; round < MAX_ROUNDS && groups.length > 0; round++) {
      const firsts = await this.context.store.firstsInLine(queue, groups);
      if (firsts.size > 0) for (const group of await this.#clearFronts(queue, firsts)) firsts.delete(group);
      if (await this.#promote(queue, idsOf([...firsts.values()]))) return;
      groups = [...firsts.keys()];
    }
  }

  /** Takes away the fronts that have ended, or that an earlier job has overtaken. Resolves with the other groups. */
  async #clearFronts(queue: string, firsts: Map<string, Fields<'turn'>>): Promise<string[]> {
    const { store } = this.context;
    const fronts = await store.fronts(queue, [...firsts.keys()]);
    const { now } = store;
    const [ended, overtaken, held]: [string[], string[], string[]] = [[], [], []];
    for (const front of fronts) {
      const { _id, group, state, attempts, heldUntil } = front;
      if ((state === 'done' || state === 'dead') && !(heldUntil && heldUntil > now)) ended.push(_id);
      else if (state === 'waiting' && attempts === 0 && isBefore(firsts.get(group!)!, front)) overtaken.push(_id);
      else held.push(group!);
    }
    await store.apply(ended, { type: 'leaveFront', now });
    await store.apply(overtaken, { type: 'demote' });
    return held;
  }

  /** Resolves with whether all of them are in front now. */
  async #promote(queue: string, ids: string[]): Promise<boolean> {
    if (ids.length === 0) return true;
    const { now } = this.context.store;
    try {
      return (await this.context.store.apply(ids, { type: 'promote', now })) === ids.length;
    } catch (error) {
      if (codeOf(error) !== Code.DuplicateKey) throw error;
      return false;
    } finally {
      this.context.wakeWorkers(queue, now.getTime());
    }
  }
}
