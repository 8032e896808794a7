import type { Target } from '../target';

export interface Verdict {
  /** A fault stops messages or work. A warning may be meant, or may become one. */
  level: 'ok' | 'info' | 'warning' | 'fault';
  message: string;
  /** Every warning and every fault has one. */
  fix?: string;
}

export interface Finding extends Verdict {
  check: string;
}

export const ok = (message: string): Verdict => ({ level: 'ok', message });
export const info = (message: string): Verdict => ({ level: 'info', message });
export const warning = (message: string, fix: string): Verdict => ({ level: 'warning', message, fix });
export const fault = (message: string, fix: string): Verdict => ({ level: 'fault', message, fix });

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

/** For each query that may read much, so that the server gives it up when we do. */
export const BOUNDED = { maxTimeMS: 15_000 };
