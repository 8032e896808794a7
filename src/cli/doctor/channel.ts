import { newerFormat } from '../../base/errors';
import { MIB } from '../../base/heap';
import { DEFAULT_RETENTION_MS } from '../../channel/channel';
import { versionOf } from '../../channel/choose-transport';
import { FORMAT_VERSION } from '../../channel/format';
import { describeChannel, measureChannel } from '../channel-figures';
import { type Check, fault, ok, warning } from './finding';

/** The default lease. A schedule that is taken over later than this may be published twice. */
const FAULT_BELOW_MS = 30_000;
const WARN_BELOW_MS = 120_000;
const ADVISED_MS = 600_000;
const ADVISED_MIN_BYTES = 64 * MIB;
/** MongoDB 6.0. */
const WIRE_VERSION_WITH_RESIZE = 17;

export const checkChannel: Check = async ({ target, probe }) => {
  const found = await target.find();
  const name = `"${target.db.databaseName}.${target.channel}"`;
  if (!found) {
    const { problem, fix } = await target.noChannel();
    // Whoever probes may be trying a server before the application's first start.
    return [(probe ? warning : fault)(problem, fix)];
  }
  const version = versionOf(found.options);
  if (version !== undefined && version !== `${FORMAT_VERSION}`) throw newerFormat(`The channel ${name}`, version);
  if (!found.options.capped && version === undefined) {
    const fix =
      'Check --channel. If a write has made it in place of a dropped channel, drop it and restart the application.';
    return [fault(`${name} is an ordinary collection, and not a channel.`, fix)];
  }
  return [ok(`${name} uses the ${found.options.capped ? 'capped' : 'change-stream'} transport.`)];
};

export const checkRetention: Check = async ({ target, hello }) => {
  const found = await target.find();
  if (!found || !(found.options.capped || versionOf(found.options))) return [];
  const figures = await measureChannel(target);
  const { transport, holdsMs, sizeBytes, maxDocuments, bytesPerSecond } = figures;
  const message = describeChannel(figures).replace('It', 'The channel');
  const short = `${message} A reader that is away for longer loses messages.`;
  const judge = holdsMs === null || holdsMs >= WARN_BELOW_MS ? undefined : holdsMs < FAULT_BELOW_MS ? fault : warning;

  if (transport === 'change-stream') {
    if (holdsMs === null)
      return [warning(message, 'Restart the application, which makes the TTL index "expiry" again.')];
    return [judge?.(short, `Raise retentionMs. Its default is ${DEFAULT_RETENTION_MS}.`) ?? ok(message)];
  }
  const size = Math.max(ADVISED_MIN_BYTES, sizeBytes!, Math.ceil((bytesPerSecond * ADVISED_MS) / 1000 / MIB) * MIB);
  const change = `cappedSize: ${size}${maxDocuments === null ? '' : ', cappedMax: 0'}`;
  const fix =
    hello.maxWireVersion >= WIRE_VERSION_WITH_RESIZE
      ? `Enlarge it with db.runCommand({ collMod: ${JSON.stringify(target.channel)}, ${change} })`
      : `Set channelOptions to { size: ${size}, max: 0 } and call reset({ force: true }), which empties the channel.`;
  if (judge) return [judge(short, fix)];
  return [sizeBytes! < MIB ? warning(`${message} One burst can overwrite it.`, fix) : ok(message)];
};
