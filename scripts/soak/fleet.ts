import { setTimeout as sleep } from 'node:timers/promises';
import { Child } from '../child';
import { type Faults, killPrimary, seededRandom, type SoakOptions } from './faults';
import { type Halt, machineTime } from './flow-check';

const SIZE = 3;
const LEASE_MS = 1500;
const HEAP = '--max-old-space-size=512';
/** The exit code of a process that a job has ended on purpose. */
export const POISONED = 3;

export interface MemberConfig {
  uri: string;
  role: 'scheduler' | 'worker' | 'misbehaving' | 'flow';
  /** The file in which handlers note what they do. */
  log?: string;
  leaseMs: number;
}

/** Three processes that fire schedules or run jobs, and the ways in which they fail. */
export class Fleet {
  /** Processes that ended by themselves, and not by a job. */
  crashed = 0;
  /** Transactions of a frozen process that still had work locked a lease after that was due to others. */
  heldUp = 0;
  frozenInTransaction = 0;
  readonly halts: Halt[] = [];
  #stopped = false;
  readonly #members: Child[];
  readonly #random: () => number;

  constructor(
    private readonly config: Omit<MemberConfig, 'leaseMs'>,
    private readonly options: SoakOptions,
  ) {
    this.#random = seededRandom(options.seed);
    this.#members = Array.from({ length: SIZE }, (_, index) => this.#spawn(index));
  }

  async ready(): Promise<void> {
    await Promise.all(this.#members.map((member) => member.next()));
  }

  get faults(): Faults {
    const faults: Faults = { 'killed primary': () => killPrimary(this.options.set) };
    for (let index = 0; index < SIZE; index++) {
      faults[`SIGKILL ${index}`] = async () => {
        await this.#halting(index).kill();
        // A job may end the new one too.
        await this.#members[index]!.next().catch(() => {});
      };
      faults[`SIGSTOP ${index}`] = async () => {
        const { process } = this.#halting(index);
        process.kill('SIGSTOP');
        await sleep(LEASE_MS * (1.1 + this.#random() / 2));
        process.kill('SIGCONT');
      };
    }
    // This role writes batches all the time.
    if (this.config.role === 'worker') faults['SIGSTOP in a transaction'] = () => this.#freezeInTransaction();
    return faults;
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    await Promise.all(this.#members.map((_, index) => this.#halting(index).kill()));
  }

  async #freezeInTransaction(): Promise<void> {
    // Any of them may be left without a batch for a while, so each has its turn.
    let member: Child | undefined;
    for (let turn = 0; turn < 5 * SIZE && !member; turn++) {
      const asked = this.#members[turn % SIZE]!;
      asked.send('freeze');
      if ((await asked.next()) === 'frozen') member = asked;
    }
    if (!member) return;
    this.frozenInTransaction++;
    await sleep(2 * LEASE_MS);
    const stalled = { type: 'idleSession', 'transaction.timeInactiveMicros': { $gt: 1900 * LEASE_MS } };
    const pipeline = [{ $currentOp: { idleSessions: true } }, { $match: stalled }];
    const { cursor } = await (await this.options.set.primary()).command({ aggregate: 1, pipeline, cursor: {} });
    this.heldUp += (cursor as { firstBatch: unknown[] }).firstBatch.length;
    member.process.kill('SIGCONT');
  }

  #halting(index: number): Child {
    const member = this.#members[index]!;
    this.halts.push({ pid: member.process.pid!, at: machineTime() });
    return member;
  }

  /** Whenever it ends, another takes its place. */
  #spawn(index: number): Child {
    const member = new Child('scripts/soak/member.ts', { ...this.config, leaseMs: LEASE_MS }, [HEAP]);
    void member.exited.then((code) => {
      if (code !== POISONED && member.process.signalCode !== 'SIGKILL') this.crashed++;
      if (!this.#stopped) this.#members[index] = this.#spawn(index);
    });
    return member;
  }
}
