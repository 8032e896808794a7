import { randomBytes } from 'node:crypto';
import type { Bus } from '../../bus/bus';
import { openTable } from '../../tables/table';
import type { Meta } from '../../tables/table-setup';

interface ResumeMeta extends Meta {
  key?: string;
}

const SPEC = { suffix: 'resume', version: 1, indexes: [] };

/** The key that all processes on a channel sign cursors with. The first to ask makes it. */
export async function loadSigningKey(bus: Bus): Promise<string> {
  const keepOrSet = [{ $set: { v: SPEC.version, key: { $ifNull: ['$key', randomBytes(32).toString('base64url')] } } }];
  // Always a write, which waits for a majority: a key that was only read could still be rolled back.
  const stored = await openTable(bus, SPEC)
    .meta<ResumeMeta>()
    .run((meta, options) =>
      meta.findOneAndUpdate({ _id: SPEC.suffix }, keepOrSet, { ...options, upsert: true, returnDocument: 'after' }),
    );
  return stored!.key!;
}
