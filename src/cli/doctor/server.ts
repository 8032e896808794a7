import { performance } from '../../base/timers';
import { count, duration } from '../text';
import { type Check, fault, type Hello, info, ok, warning } from './finding';

/** MongoDB 5.0. */
const MIN_WIRE_VERSION = 13;
const LAST_TESTED_MAJOR = 8;
const IMITATIONS = /\.(docdb(-elastic)?\.amazonaws\.com|cosmos\.azure\.com|documents\.azure\.com)\b/;
const MAX_SKEW_MS = 2000;
/** An idle primary writes every 10 s, so a healthy majority can seem that far behind. */
const MAX_MAJORITY_LAG_MS = 25_000;
const CLOCK_SAMPLES = 3;

export const checkServer: Check = async ({ target, hello }) => {
  const build = await target.db.command({ buildInfo: 1 }).catch(() => ({}));
  const { version = 'of an unknown version' } = build as { version?: string };
  const server = `MongoDB ${version} at ${target.address}`;
  if (IMITATIONS.test(target.address) || Object.keys(build).some((key) => /ferretdb/i.test(key))) {
    const message = `The server at ${target.address} imitates MongoDB, and is not supported.`;
    return [warning(message, 'Use MongoDB 5.0 or later. "doctor --probe" shows whether messages arrive here.')];
  }
  if (hello.maxWireVersion < MIN_WIRE_VERSION) return [fault(`${server} is too old.`, 'Upgrade it to 5.0 or later.')];
  if (parseInt(version) <= LAST_TESTED_MAJOR) return [ok(`${server}.`)];
  return [info(`${server}. The library is tested up to version ${LAST_TESTED_MAJOR}; --probe tries this one.`)];
};

export const checkTopology: Check = async ({ target, hello }) => {
  const { setName, hosts = [], passives = [], arbiters = [], lastWrite } = hello;
  if (hello.msg === 'isdbgrid' || target.client.options.loadBalanced)
    return [info("A sharded cluster, or a load balancer. Leave the library's collections unsharded.")];
  if (!setName && hello.isreplicaset) {
    const fix = 'Run rs.initiate() on it, or add it to a set with rs.add().';
    return [fault('The server was started with --replSet, and is in no replica set yet.', fix)];
  }
  if (!setName) return [ok('A standalone server.')];

  const members = hosts.length + passives.length;
  const set = `The replica set "${setName}"`;
  if (!hello.isWritablePrimary) {
    const fix = hello.primary
      ? `Connect to ${hello.primary}, or name the set's members and leave directConnection out.`
      : 'Bring a majority of its members back, so that they elect one.';
    return [fault(`${set} is reached through a member that is not its primary.`, fix)];
  }
  const lagMs = Number(lastWrite?.lastWriteDate) - Number(lastWrite?.majorityWriteDate);
  if (lagMs > MAX_MAJORITY_LAG_MS) {
    const message = `${set} has no majority for its writes of the last ${duration(lagMs)}, so schedules, jobs and change streams wait.`;
    return [fault(message, 'Bring back the members that are down or behind. rs.status() names them.')];
  }
  if (arbiters.length > 0) {
    const message = `${set} has an arbiter, so schedules and jobs may stop while a member with data is down.`;
    return [warning(message, 'Replace the arbiter with a member that holds data.')];
  }
  return [ok(`${set}, with ${count(members, 'member')}. The primary is ${hello.primary}.`)];
};

export const checkClock: Check = async ({ target }) => {
  let best = { tripMs: Infinity, aheadMs: 0 };
  for (let sample = 0; sample < CLOCK_SAMPLES; sample++) {
    const asked = performance.now();
    const { localTime } = (await target.db.command({ hello: 1 })) as Hello;
    const tripMs = performance.now() - asked;
    if (tripMs < best.tripMs) best = { tripMs, aheadMs: Date.now() - tripMs / 2 - localTime.getTime() };
  }
  const { tripMs, aheadMs } = best;
  const skewMs = Math.abs(aheadMs);
  if (skewMs - tripMs / 2 <= MAX_SKEW_MS)
    return [ok(`This machine and the server differ by ${duration(skewMs)}. A round trip takes ${duration(tripMs)}.`)];
  return [
    warning(
      `This machine's clock is ${duration(skewMs)} ${aheadMs > 0 ? 'ahead of' : 'behind'} the server's. Work is due by ` +
        "the server's, so a time that is computed here is off by as much.",
      'Keep both clocks in step with NTP. delayMs does not depend on this one.',
    ),
  ];
};
