// The format of a channel's documents. docs/reference/storage.md describes it for other writers.
import { BSON, type Document } from 'mongodb';
import { newerFormat } from '../base/errors';
import { restorePayload } from '../payload/codec';
import { type Payload, type StoredPayload, toStored } from '../payload/encode';
import { compileRegExps } from '../payload/type-hints';
import { Skipped, UndecodedParts } from './undecoded';

export const FORMAT_VERSION = 1;

/** The occurrence of a schedule that a message stands for. */
export interface Occurrence {
  key: string;
  scheduledFor: Date;
}

/** The headers that carry a trace's context, such as `traceparent`. */
export type Trace = Record<string, string>;

/** The largest trace that is stored, in BSON bytes. */
export const MAX_TRACE_BYTES = 1024;

export interface OutgoingMessage {
  topic: string;
  payload: Payload;
  key?: string | undefined;
  to?: string | undefined;
  schedule?: Occurrence | undefined;
  trace?: Trace | undefined;
}

/** One message, or in `messages` several consecutive ones with the same topic and no type hints or options. */
export interface Part extends StoredPayload {
  event: string;
  messages?: unknown[];
  key?: string;
  to?: string;
  schedule?: Occurrence;
  trace?: Trace;
}

export interface Envelope {
  _id: unknown;
  v: number;
  at: Date;
  sentBy?: string;
}

/**
 * A document has its parts in `packed`, or one part inline, or none if it is a seed or a reset marker. Other writers
 * may leave out the envelope.
 */
export interface ChannelDocument extends Partial<Envelope>, Partial<Part> {
  packed?: Part[] | UndecodedParts;
  keys?: string[];
  type?: 'init' | 'reset';
}

/** What a message adds to a document besides its payload, at most. */
export function overheadBytes({ topic, key = '', to = '', schedule, trace }: OutgoingMessage): number {
  const bytes = 48 + 3 * (topic.length + 2 * key.length + to.length) + (schedule ? 50 + 3 * schedule.key.length : 0);
  return trace ? bytes + traceBytes(trace) : bytes;
}

/** The size of a trace as a BSON field. Its names and values are ASCII. */
export function traceBytes(trace: Trace): number {
  return Object.entries(trace).reduce((sum, [name, value]) => sum + 7 + name.length + value.length, 12);
}

export function singleDocument(envelope: Envelope, message: OutgoingMessage): Document {
  return { ...envelope, ...partOf(message), ...(message.key !== undefined && { keys: [message.key] }) };
}

export function packedDocument(envelope: Envelope, messages: readonly OutgoingMessage[]): Document {
  const packed: Part[] = [];
  const keys: string[] = [];
  /** The last part, if further messages may join it. */
  let run: Part | undefined;
  for (const message of messages) {
    const { topic, payload, key, to, schedule, trace } = message;
    if (payload.types || key !== undefined || to !== undefined || schedule || trace) {
      packed.push(partOf(message));
      if (key !== undefined) keys.push(key);
      run = undefined;
    } else if (run?.event !== topic) {
      packed.push((run = { event: topic, message: payload.message }));
    } else if (run.messages) {
      run.messages.push(payload.message);
    } else {
      packed[packed.length - 1] = run = { event: topic, messages: [run.message, payload.message] };
    }
  }
  return keys.length > 0 ? { ...envelope, packed, keys } : { ...envelope, packed };
}

function partOf({ topic, payload, key, to, schedule, trace }: OutgoingMessage): Part {
  const part: Part = { event: topic, ...toStored(payload) };
  if (key !== undefined) part.key = key;
  if (to !== undefined) part.to = to;
  if (schedule) part.schedule = schedule;
  if (trace) part.trace = trace;
  return part;
}

/** Parts whose topic is not wanted may be left out. */
export function partsOf(document: ChannelDocument, wants: (topic: string) => boolean): (Part | Skipped)[] {
  if (document.v === undefined) {
    // A document without a version comes from another writer, whose other fields mean nothing to us.
    const { event, message } = document;
    return event ? [{ event, message: compileRegExps(message) }] : [];
  }
  if (document.v !== FORMAT_VERSION) throw newerFormat('A message in the channel', document.v);
  if (document.packed === undefined) return document.event ? [document as Part] : [];
  if (document.packed instanceof UndecodedParts) return document.packed.read(wants) as (Part | Skipped)[];
  return Array.isArray(document.packed) ? document.packed : [document.packed];
}

/** Decodes all parts once, for a document that several replays will read. */
export function decodeInPlace(document: ChannelDocument): void {
  if (document.packed instanceof UndecodedParts) document.packed = document.packed.read(() => true) as Part[];
}

/** Copies a document's bytes before it is kept. They are a view, which would keep the whole reply in memory. */
export function detachFromReply({ packed }: ChannelDocument): void {
  if (packed instanceof UndecodedParts) packed.bytes = new Uint8Array(packed.bytes);
}

export function countOf(part: Part | Skipped): number {
  return part instanceof Skipped ? part.count : Array.isArray(part.messages) ? part.messages.length : 1;
}

export function payloadsOf(part: Part): unknown[] {
  return Array.isArray(part.messages) ? part.messages : [restorePayload(part, BSON)];
}

export function publishedAtOf({ at, _id }: ChannelDocument): Date {
  if (typeof at?.getTime === 'function') return at;
  return (_id as { getTimestamp?: () => Date } | null)?.getTimestamp?.() ?? new Date();
}

export function isResetMarker(document: ChannelDocument): boolean {
  return document.type === 'reset' && document.v === FORMAT_VERSION;
}
