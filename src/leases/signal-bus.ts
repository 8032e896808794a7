import { EventEmitter } from 'node:events';
import { MIB } from '../base/heap';
import { Reporter } from '../base/reporter';
import { Bus } from '../bus/bus';
import type { ConnectionListener } from '../bus/types';

const CHANNEL_BYTES = 4 * MIB;
const RETENTION_MS = 60_000;

/** The small channel beside a bus's own, made with the same transport. */
export function openSignalBus({ database, channel }: Bus, sentBy: string, connectionListener: ConnectionListener): Bus {
  const name = `${channel.settings.name}_signals`;
  const settings = { name, like: channel, size: CHANNEL_BYTES, retentionMs: RETENTION_MS, sentBy };
  return new Bus(database, new Reporter(new EventEmitter()), {
    settings,
    maxBacklogBytes: Infinity,
    connectionListener,
  });
}
