import { invalid, type MongodbEventsError, newerFormat, unsupported } from '../base/errors';
import type { Server } from '../database/database';
import { FORMAT_VERSION } from './format';

const MARK = 'graphql-mongodb-events channel v';
/** It accepts every document, and marks the collection as ours. */
export const VALIDATOR = { $comment: MARK + FORMAT_VERSION };

export type TransportName = 'capped' | 'change-stream';

export interface StoredOptions {
  capped?: boolean;
  size?: number;
  max?: number;
  validator?: { $comment?: unknown };
}

/** The transports that a new channel can have on this server, the best first. */
export function transportsFor({ kind, strictApi }: Server, named: TransportName | undefined): TransportName[] {
  const possible: TransportName[] = [];
  if (!strictApi) possible.push('capped');
  if (kind !== 'standalone') possible.push('change-stream');
  if (possible.length === 0) {
    throw unsupported(
      'The strict Stable API has no tailable cursors, and a standalone server has no change streams. Turn ' +
        'serverApi.strict off, or run MongoDB as a replica set.',
    );
  }
  if (!named) return possible;
  if (possible.includes(named)) return [named];
  throw unsupported(
    named === 'capped'
      ? "The strict Stable API has no tailable cursors. Use transport: 'change-stream', or turn serverApi.strict off."
      : "A standalone server has no change streams. Use transport: 'capped', or run MongoDB as a replica set.",
  );
}

/**
 * The existing collection decides the transport, so that all processes agree. Throws unless it is one of `possible`.
 */
export function transportOf(
  name: string,
  options: StoredOptions,
  possible: TransportName[],
  named: boolean,
): TransportName {
  const version = versionOf(options);
  if (version !== undefined && version !== `${FORMAT_VERSION}`) throw newerFormat(`The channel "${name}"`, version);
  if (!options.capped && !version) {
    // Using it as a channel would add a TTL index, which would delete the application's data.
    throw invalid(
      `The collection "${name}" exists and is not ${possible[0] === 'capped' ? 'capped' : 'a channel'}. Drop it if ` +
        'nothing in it is needed, or choose another channelName.',
    );
  }
  const transport = options.capped ? 'capped' : 'change-stream';
  if (possible.includes(transport)) return transport;
  if (named) {
    const state = options.capped ? 'is capped' : 'exists and is not capped';
    throw invalid(
      `The collection "${name}" ${state}. Use transport: '${transport}'. To change the transport and keep the ` +
        'schedules and jobs, stop the other processes and call reset({ force: true }) on this instance.',
    );
  }
  throw unsupported(
    options.capped
      ? `The channel "${name}" is capped, and the strict Stable API has no tailable cursors. Turn serverApi.strict ` +
          "off. Or stop the other processes, set transport: 'change-stream' and call reset({ force: true })."
      : `The channel "${name}" is read by change streams, which a standalone server lacks. Run MongoDB as a replica ` +
          "set. Or set transport: 'capped' and call reset({ force: true }).",
  );
}

/** The format version of a channel. It is `undefined` unless this library created the collection. */
export function versionOf({ validator }: StoredOptions): string | undefined {
  const comment = validator?.$comment;
  return typeof comment === 'string' && comment.startsWith(MARK) ? comment.slice(MARK.length) : undefined;
}

export function noCappedCollections(cause: Error): MongodbEventsError {
  const message = `This server refuses capped collections (${cause.message}). Use transport: 'change-stream', on a replica set.`;
  return unsupported(message, { cause });
}
