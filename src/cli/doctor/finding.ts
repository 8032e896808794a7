import type { Verdict } from '../../operations/checks/verdict';
import type { Target } from '../target';

export { fault, info, ok, type Verdict, warning } from '../../operations/checks/verdict';
export { BOUNDED } from '../../operations/storage';

export interface Finding extends Pick<Verdict, 'level' | 'message' | 'fix'> {
  check: string;
}

export interface Hello {
  maxWireVersion: number;
  localTime: Date;
  isWritablePrimary?: boolean;
  msg?: string;
  setName?: string;
  /** Set by a member that has no configuration. */
  isreplicaset?: boolean;
  primary?: string;
  hosts?: string[];
  passives?: string[];
  arbiters?: string[];
  lastWrite?: { lastWriteDate: Date; majorityWriteDate?: Date };
}

export interface Settings {
  lateMs: number;
  /** Set if scratch collections may be made. It holds Ctrl-C back, so that they are dropped. */
  probe: (() => AbortSignal) | undefined;
}

/** What each check is given. */
export interface Subject extends Settings {
  target: Target;
  hello: Hello;
}

export type Check = (subject: Subject) => Promise<Verdict[]>;
