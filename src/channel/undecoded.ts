// Every process reads every document, but most want few of its messages. So the live reader leaves the parts as BSON,
// and decodes only those whose topic has a subscriber.
import type { Document } from 'mongodb';
import { BsonFields, BsonType, equalsAscii } from './bson-fields';
import { type Decode, findDecoder } from './find-decoder';
import type { Attempt, Sink } from './transport';

const TOPIC_SLOTS = 8192;
const MAX_KNOWN_TOPIC = 100;
/** Recent ASCII topics, by a hash of their bytes. Creating a string would be the main cost of skipping a part. */
let knownTopics: string[] | undefined;

/** A placeholder that counts the messages of skipped parts. */
export class Skipped {
  count = 0;
}

/** The array in a document's `packed`. */
export class UndecodedParts {
  constructor(
    public bytes: Uint8Array,
    private readonly decode: Decode,
  ) {}

  /** Decodes the parts whose topic is wanted, and those that have none. */
  read(wants: (topic: string) => boolean): unknown[] {
    const { parts, ranges } = select(this.bytes, wants);
    if (ranges.length === 0) return parts;
    // Decode all wanted parts in one call. A call for each would cost 50% more.
    const wanted = this.decode(joinItems(this.bytes, ranges))[''] as unknown[];
    let next = 0;
    return parts.map((skipped) => skipped ?? wanted[next++]);
  }
}

/** Returns the decoder for a sink that takes undecoded parts. With `undefined`, the driver decodes everything. */
export function envelopeDecoder(attempt: Attempt, sink: Sink): Decode | undefined {
  const decode = sink.takesUndecoded ? findDecoder(attempt.ObjectId) : undefined;
  return decode && ((bytes) => decodeEnvelope(bytes, decode));
}

/** Decodes a document, except for an array in `packed`. */
export function decodeEnvelope(bytes: Uint8Array, decode: Decode): Document {
  const field = new BsonFields(bytes);
  while (field.next()) {
    if (!field.is(BsonType.array, 'packed')) continue;
    const rest = Buffer.concat([bytes.subarray(0, field.start), bytes.subarray(field.end)]);
    rest.writeInt32LE(rest.length);
    return Object.assign(decode(rest), { packed: new UndecodedParts(bytes.subarray(field.value, field.end), decode) });
  }
  return decode(bytes);
}

interface Selected {
  /** `undefined` stands for a wanted part. */
  parts: (Skipped | undefined)[];
  /** The start and end offsets of each range of wanted parts. */
  ranges: number[];
}

function select(packed: Uint8Array, wants: (topic: string) => boolean): Selected {
  const [part, field] = [new BsonFields(packed), new BsonFields(packed)];
  const { parts, ranges }: Selected = { parts: [], ranges: [] };
  while (part.next()) {
    let topic: string | undefined;
    let run: number | undefined;
    field.enter(part.value);
    while (part.type === BsonType.object && field.next()) {
      if (field.is(BsonType.string, 'event')) topic = topicAt(packed, field.value + 4, field.end - 1);
      else if (field.is(BsonType.array, 'messages')) run = field.value;
    }
    if (topic === undefined || wants(topic)) {
      parts.push(undefined);
      if (ranges.at(-1) === part.start) ranges[ranges.length - 1] = part.end;
      else ranges.push(part.start, part.end);
      continue;
    }
    let skipped = parts.at(-1);
    if (!skipped) parts.push((skipped = new Skipped()));
    if (run === undefined) skipped.count++;
    else for (field.enter(run); field.next();) skipped.count++;
  }
  return { parts, ranges };
}

/** The document `{ '': […] }` with these items of an array. */
function joinItems(array: Uint8Array, ranges: number[]): Uint8Array {
  let size = 12;
  for (let index = 0; index < ranges.length; index += 2) size += ranges[index + 1]! - ranges[index]!;
  const bytes = Buffer.allocUnsafe(size);
  let at = bytes.writeInt32LE(size);
  at = bytes.writeUInt16LE(BsonType.array, at);
  at = bytes.writeInt32LE(size - 7, at);
  for (let index = 0; index < ranges.length; index += 2) {
    bytes.set(array.subarray(ranges[index], ranges[index + 1]), at);
    at += ranges[index + 1]! - ranges[index]!;
  }
  bytes.writeUInt16LE(0, at);
  return bytes;
}

function topicAt(bytes: Uint8Array, start: number, end: number): string {
  if (end - start > MAX_KNOWN_TOPIC) return textAt(bytes, start, end);
  let hash = 0;
  let bits = 0;
  for (let at = start; at < end; at++) {
    hash = Math.imul(hash ^ bytes[at]!, 0x01000193);
    bits |= bytes[at]!;
  }
  if (bits > 0x7f) return textAt(bytes, start, end);
  const slot = (hash ^ (hash >>> 15)) & (TOPIC_SLOTS - 1);
  const known = (knownTopics ??= new Array<string>(TOPIC_SLOTS).fill(''))[slot]!;
  return equalsAscii(bytes, start, end, known) ? known : (knownTopics[slot] = textAt(bytes, start, end));
}

function textAt({ buffer, byteOffset }: Uint8Array, start: number, end: number): string {
  return Buffer.from(buffer, byteOffset + start, end - start).toString();
}
