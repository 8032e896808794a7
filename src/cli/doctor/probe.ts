import { randomBytes } from 'node:crypto';
import { ignore, within } from '../../base/async';
import { MIB } from '../../base/heap';
import { performance } from '../../base/timers';
import type { TransportName } from '../../channel/choose-transport';
import { Code, codeOf } from '../../database/driver-errors';
import { MongodbPubSub } from '../../pubsub/pubsub';
import { reasonOf, type Target } from '../target';
import { fault, type Verdict, warning } from './finding';

/** An idle shard can hold a change back for 20 s. */
const ARRIVAL_MS = 25_000;
const DROP_MS = 10_000;

/** Resolves with how long a message took on a scratch channel, or with why it could not be tried. */
export async function probeTransport(
  target: Target,
  transport: TransportName,
  signal: AbortSignal,
): Promise<number | Verdict> {
  const { db } = target;
  const name = `${target.channel.slice(0, 40)}_doctor_${randomBytes(6).toString('hex')}`;
  const drop = (): Promise<unknown> =>
    within(db.command({ drop: name }), DROP_MS, () => new Error('no reply')).catch((error: unknown) => {
      if (codeOf(error) !== Code.NamespaceNotFound) throw error;
    });
  const interrupted = warning('The probe was interrupted.', 'Run it again.');
  if (signal.aborted) return interrupted;

  let outcome: number | Verdict | { error: unknown };
  try {
    // Whoever may not drop it must not make it.
    await drop();
  } catch (error) {
    if (codeOf(error) !== Code.Unauthorized) throw error;
    return warning(
      'Not probed, since the user may not drop a collection.',
      'Run it as a user with the role readWrite.',
    );
  }
  const pubsub = new MongodbPubSub({ connectionDb: db, channelName: name, transport, channelOptions: { size: MIB } });
  pubsub.on('error', ignore).on('warning', ignore);
  try {
    const late = (): Error => new Error(`no message arrived within ${ARRIVAL_MS / 1000} s`);
    // Not cut short by Ctrl-C: a collection that is still being made would outlive the drop.
    await within(pubsub.ready(), ARRIVAL_MS, late);
    outcome = await within(roundTrip(pubsub), ARRIVAL_MS, late, signal);
  } catch (error) {
    outcome = signal.aborted ? interrupted : { error };
  }
  await pubsub.close();
  try {
    await drop();
  } catch (error) {
    return fault(`The probe's collection is left (${reasonOf(error)}).`, `Run db.getCollection("${name}").drop()`);
  }
  if (typeof outcome === 'object' && 'error' in outcome) throw outcome.error;
  return outcome;
}

async function roundTrip(pubsub: MongodbPubSub): Promise<number> {
  const messages = pubsub.asyncIterator('probe');
  await pubsub.ready();
  const sent = performance.now();
  await Promise.all([pubsub.publish('probe', null, { key: 'probe' }), messages.next()]);
  return performance.now() - sent;
}
