import { type TransportName, versionOf } from '../../channel/choose-transport';
import { Code, codeOf, isTransient } from '../../database/driver-errors';
import { reasonOf } from '../target';
import { duration } from '../text';
import { type Check, fault, info, ok, type Subject, type Verdict, warning } from './finding';
import { probeTransport } from './probe';

export const checkCapped: Check = async (subject) => {
  const { db, channel } = subject.target;
  const inUse = await transportInUse(subject);
  if (inUse !== 'capped' && !subject.probe)
    return [info('Not tried, since that takes a capped collection. --probe makes one, and drops it.')];
  return attempt(subject, 'capped', inUse, "Use transport: 'change-stream', with a new channelName.", async () => {
    const cursor = db.collection(channel).find({}, { tailable: true, batchSize: 1, projection: { _id: 1 } });
    try {
      await cursor.tryNext();
    } catch (error) {
      // On a busy channel the first document is overwritten as it is read.
      if (codeOf(error) !== Code.CappedPositionLost) throw error;
    } finally {
      await cursor.close();
    }
    return 'A tailable cursor opens.';
  });
};

export const checkChangeStream: Check = async (subject) => {
  const { target, hello } = subject;
  const inUse = await transportInUse(subject);
  if (!hello.setName && hello.msg !== 'isdbgrid' && !target.client.options.loadBalanced) {
    const message = 'A standalone server has no change streams.';
    return [inUse === 'change-stream' ? fault(message, 'Run MongoDB as a replica set.') : info(message)];
  }
  const fix =
    "Allow change streams on this server and to this user, or use transport: 'capped' with a new channelName.";
  return attempt(subject, 'change-stream', inUse, fix, async () => {
    const stream = target.db.collection(target.channel).watch([], { maxAwaitTimeMS: 10, batchSize: 1 });
    await stream.tryNext().finally(() => stream.close());
    return 'A change stream opens.';
  });
};

async function transportInUse({ target }: Subject): Promise<TransportName | undefined> {
  const options = (await target.find())?.options;
  return options?.capped ? 'capped' : options && versionOf(options) ? 'change-stream' : undefined;
}

/** `look` only reads. A transport that fails is a fault if the application depends on it. */
async function attempt(
  { target, probe }: Subject,
  transport: TransportName,
  inUse: TransportName | undefined,
  fix: string,
  look: () => Promise<string>,
): Promise<Verdict[]> {
  const verdicts: Verdict[] = [];
  try {
    if (!probe || inUse === transport) verdicts.push(ok(await look()));
    if (!probe) return verdicts;
    const trip = await probeTransport(target, transport, probe());
    return typeof trip === 'number' ? [ok(`A message has arrived, after ${duration(trip)}.`)] : [...verdicts, trip];
  } catch (error) {
    if (isTransient(error)) throw error;
    const reason = codeOf(error) === Code.Unauthorized ? 'the user lacks the privilege' : reasonOf(error);
    const message = `It does not work (${reason}).`;
    return [inUse === transport ? fault(message, fix) : inUse ? info(message) : warning(message, fix)];
  }
}
