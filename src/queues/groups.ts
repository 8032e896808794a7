import { Batcher } from '../base/batcher';
import { Code, codeOf } from '../database/driver-errors';
import type { Notifier } from '../leases/notifier';
import { dueTopic } from './job-document';
import { type InLine, type JobStore, PAGE_SIZE } from './store';

/** Past this, others are busy with the same groups, and the sweep sees to what they leave. */
const MAX_ROUNDS = 10;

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
 * Each group is a line, and only its front job has a `due`, so claims never meet the others. A unique index allows one
 * front. Whoever adds to a line or ends its front job calls `advance`. If a process dies in between, a periodic `sweep`
 * finishes the handover. A race may put the wrong job in front, so a worker checks the line before it starts one.
 */
export class Groups {
  readonly #advances = new Batcher<Line, void>((lines) => this.#advanceAll(lines), { maxItems: PAGE_SIZE });

  constructor(
    private readonly store: JobStore,
    private readonly notifier: Notifier,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Gives the group a front, if it needs one. It never rejects. */
  advance(line: Line): Promise<void> {
    return this.#advances.add(line);
  }

  idle(): Promise<void> {
    return this.#advances.idle();
  }

  /** Finds groups that were left without a front, by a crash or by a release that knows nothing of groups. */
  async sweep(queue: string, signal: AbortSignal): Promise<void> {
    await this.store.table.ready();
    const page: string[] = [];
    for await (const { _id } of this.store.groupsInLine(queue)) {
      if (signal.aborted) return;
      if (page.push(_id) === PAGE_SIZE) await this.#advance(queue, page.splice(0));
    }
    await this.#advance(queue, page);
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
      const rest = [...groups].flatMap(([group, next]) => (areInFront && next ? [] : group));
      await this.#advance(queue, rest);
    });
    await Promise.all(advances.map((advance) => advance.catch(this.onError)));
    return [];
  }

  async #advance(queue: string, groups: string[]): Promise<void> {
    for (let round = 0; round < MAX_ROUNDS && groups.length > 0; round++) {
      const firsts = await this.store.firstsInLine(queue, groups);
      if (firsts.size > 0) for (const group of await this.#clearFronts(queue, firsts)) firsts.delete(group);
      const ids = [...firsts.values()].map(({ _id }) => _id);
      if (await this.#promote(queue, ids)) return;
      groups = [...firsts.keys()];
    }
  }

  /** Takes away the fronts that have ended, or that an earlier job has overtaken. Resolves with the other groups. */
  async #clearFronts(queue: string, firsts: Map<string, InLine>): Promise<string[]> {
    const fronts = await this.store.fronts(queue, [...firsts.keys()]);
    const { now } = this.store;
    const [ended, overtaken, held]: [string[], string[], string[]] = [[], [], []];
    for (const front of fronts) {
      const { _id, group, state, attempts, heldUntil } = front;
      if ((state === 'done' || state === 'dead') && !(heldUntil && heldUntil > now)) ended.push(_id);
      else if (state === 'waiting' && attempts === 0 && isBefore(firsts.get(group!)!, front)) overtaken.push(_id);
      else held.push(group!);
    }
    await this.store.apply(ended, { type: 'leaveFront', now });
    await this.store.apply(overtaken, { type: 'demote' });
    return held;
  }

  /** Resolves with whether all of them are in front now. */
  async #promote(queue: string, ids: string[]): Promise<boolean> {
    if (ids.length === 0) return true;
    const { now } = this.store;
    try {
      return (await this.store.apply(ids, { type: 'promote', now })) === ids.length;
    } catch (error) {
      if (codeOf(error) !== Code.DuplicateKey) throw error;
      return false;
    } finally {
      this.notifier.sendDue(dueTopic(queue), now.getTime());
    }
  }
}
