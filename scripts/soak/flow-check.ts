// Checks the handlers' own log of the flow soak against the order, the exclusion and the limits that are promised.
import type { RateLimit } from '../../src/queues/types';

/** Milliseconds on a clock that all processes of the machine share. */
export function machineTime(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}

export interface HandlerEvent {
  event: 'start' | 'stop';
  at: number;
  pid: number;
  n: number;
  attempt: number;
  group: string | undefined;
}

/** When a process was sent the signal that kills or freezes it. */
export interface Halt {
  pid: number;
  at: number;
}

export interface FlowFindings {
  starts: number;
  mostAtOnce: number;
  /** Starts of a job after that of a later one in its group. */
  reordered: number;
  /** Starts while another job of the group ran. */
  overlapped: number;
  /** Starts beyond `concurrency` or `rateLimit`. */
  exceeded: number;
}

/** Longer than a signal takes to arrive, and shorter than any freeze. */
const SIGNAL_MS = 1000;

interface Run extends HandlerEvent {
  end: number;
}

export function checkFlow(
  log: HandlerEvent[],
  halts: Halt[],
  concurrency: number,
  { max, perMs }: RateLimit,
): FlowFindings {
  const runs = runsOf(log, halts);
  const findings = { starts: runs.length, mostAtOnce: 0, reordered: 0, overlapped: 0, exceeded: 0 };
  const latest = new Map<string | undefined, number>();
  let running: Run[] = [];
  for (const [index, run] of runs.entries()) {
    running = running.filter(({ end }) => end > run.at);
    if (run.group !== undefined) {
      if (running.some(({ group }) => group === run.group)) findings.overlapped++;
      if (run.n < (latest.get(run.group) ?? 0)) findings.reordered++;
      latest.set(run.group, run.n);
    }
    findings.mostAtOnce = Math.max(findings.mostAtOnce, running.push(run));
    if (running.length > concurrency || (index >= max && run.at - runs[index - max]!.at < perMs)) findings.exceeded++;
  }
  return findings;
}

/** A handler counts as running until it stops, or until its process is halted: its lease may then pass to another. */
function runsOf(log: HandlerEvent[], halts: Halt[]): Run[] {
  const runs: Run[] = [];
  const open = new Map<string, Run>();
  for (const event of log.toSorted((a, b) => a.at - b.at)) {
    const name = `${event.pid} ${event.n} ${event.attempt}`;
    const run = open.get(name);
    if (event.event === 'stop') run!.end = event.at;
    else open.set(name, runs[runs.push({ ...event, end: Infinity }) - 1]!);
  }
  const unsure = new Set<Run | undefined>();
  for (const { pid, at } of halts) {
    const own = runs.filter((run) => run.pid === pid);
    for (const run of own) if (run.at < at + SIGNAL_MS) run.end = Math.min(run.end, at);
    // A freeze can come between the library's last look and the handler's first line.
    unsure.add(own.find((run) => run.at >= at + SIGNAL_MS));
  }
  return runs.filter((run) => !unsure.has(run));
}
