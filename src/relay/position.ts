// A relay's place in the oplog is text: a resume token, or the beginning of one, which holds only a cluster time. Both
// sort in the order of the oplog.
import type { ChangeStreamOptions } from 'mongodb';
import { operationTime, SECOND, startingAt, timeOf, timeOfToken } from '../channel/change-stream/changes';
import type { Attempt } from '../channel/transport';

const TIME_ONLY_LENGTH = 18;

/** A query from now on sees every write that lies before it. */
export async function positionNow(attempt: Attempt): Promise<string> {
  const next = timeOf(await operationTime(attempt)) + 1n;
  return `82${next.toString(16).toUpperCase().padStart(16, '0')}`;
}

export function isPosition(value: unknown): value is string {
  return typeof value === 'string' && /^82([0-9A-F]{2}){8,}$/.test(value);
}

export async function startingAfter(position: string, attempt: Attempt): Promise<ChangeStreamOptions> {
  if (position.length > TIME_ONLY_LENGTH) return { startAfter: { _data: position } };
  return startingAt(timeOfToken({ _data: position })!, await operationTime(attempt));
}

/** To the second. */
export function dateOf(position: string): Date {
  return new Date(Number(timeOfToken({ _data: position })! / SECOND) * 1000);
}
