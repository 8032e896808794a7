import { setTimeout as sleep } from 'node:timers/promises';
import { Child } from '../child';
import { type Faults, killPrimary, seededRandom, type SoakOptions } from './faults';

const SIZE = 3;
const LEASE_MS = 1500;

export interface MemberConfig {
  uri: string;
  role: 'scheduler' | 'worker';
  leaseMs: number;
}

/** Three processes that fire schedules or run jobs, and the ways in which they fail. */
export class Fleet {
  readonly #members: Child[];
  readonly #random: () => number;

  constructor(
    private readonly config: Omit<MemberConfig, 'leaseMs'>,
    private readonly options: SoakOptions,
  ) {
    this.#random = seededRandom(options.seed);
    this.#members = Array.from({ length: SIZE }, () => this.#spawn());
  }

  async ready(): Promise<void> {
    await Promise.all(this.#members.map((member) => member.next()));
  }

  get faults(): Faults {
    const faults: Faults = { 'killed primary': () => killPrimary(this.options.set) };
    for (let index = 0; index < SIZE; index++) {
      faults[`SIGKILL ${index}`] = async () => {
        await this.#members[index]!.kill();
        await (this.#members[index] = this.#spawn()).next();
      };
      faults[`SIGSTOP ${index}`] = async () => {
        this.#members[index]!.process.kill('SIGSTOP');
        await sleep(LEASE_MS * (1.1 + this.#random() / 2));
        this.#members[index]!.process.kill('SIGCONT');
      };
    }
    return faults;
  }

  async stop(): Promise<void> {
    await Promise.all(this.#members.map((member) => member.kill()));
  }

  #spawn(): Child {
    return new Child('scripts/soak/member.ts', { ...this.config, leaseMs: LEASE_MS });
  }
}
