import { within } from '../../base/async';
import { isOurError } from '../../base/errors';
import { Failure } from '../errors';
import { reasonOf, type Target } from '../target';
import { checkChannel, checkRetention } from './channel';
import { type Check, fault, type Finding, type Hello, type Settings, type Subject, type Verdict } from './finding';
import { checkOtherChannels } from './other-channels';
import { checkPrivileges } from './privileges';
import { checkClock, checkServer, checkTopology } from './server';
import { checkCapped, checkChangeStream } from './transports';
import { checkFeeds, checkOutbox, checkQueues, checkSchedules } from './work';

const CHECK_DEADLINE_MS = 20_000;
/** Longer than a probe takes with its clean-up. */
const PROBE_DEADLINE_MS = 90_000;

const CHECKS: Record<string, Check> = {
  server: checkServer,
  topology: checkTopology,
  clock: checkClock,
  privileges: checkPrivileges,
  channel: checkChannel,
  capped: checkCapped,
  'change-stream': checkChangeStream,
  retention: checkRetention,
  schedules: checkSchedules,
  queues: checkQueues,
  outbox: checkOutbox,
  feeds: checkFeeds,
  'other-channels': checkOtherChannels,
};

/** A check that fails is a finding, and the others still run. */
export async function examine(target: Target, settings: Settings): Promise<Finding[]> {
  let hello: Hello;
  try {
    hello = (await withDeadline(target.db.command({ hello: 1 }))) as Hello;
  } catch (error) {
    return [{ check: 'server', ...verdictOn(target, error) }];
  }
  const subject: Subject = { ...settings, target, hello };
  const findings: Finding[] = [];
  const failures = new Set<string>();
  for (const [check, run] of Object.entries(CHECKS)) {
    try {
      const verdicts = await withDeadline(run(subject), settings.probe && PROBE_DEADLINE_MS);
      for (const { level, message, fix, commandFix = fix } of verdicts)
        findings.push({ check, level, message, ...(commandFix && { fix: commandFix }) });
    } catch (error) {
      const verdict = verdictOn(target, error);
      // One cause, such as a missing role, fails many checks.
      if (!failures.has(verdict.message)) findings.push({ check, ...verdict });
      failures.add(verdict.message);
      if (error instanceof Silence || verdict.message.includes('not reachable')) break;
    }
  }
  return findings;
}

class Silence extends Failure {}

function withDeadline<T>(work: Promise<T>, deadlineMs = CHECK_DEADLINE_MS): Promise<T> {
  const late = (): Error => new Silence('MongoDB has stopped answering.', 'Check its load, and the network.');
  return within(work, deadlineMs, late);
}

function verdictOn(target: Target, thrown: unknown): Verdict {
  const error = target.explain(thrown);
  if (error instanceof Failure) return fault(error.problem, error.fix);
  const [, problem, fix] = (isOurError(error) && /^(.*?\.) (.*)$/s.exec(error.message)) || [];
  if (problem && fix) return fault(problem, fix);
  return fault(
    `The server has failed this check (${reasonOf(error)}).`,
    'Try again. If it stays, use MongoDB 5.0 or later: a service that imitates it may lack what the library needs.',
  );
}
