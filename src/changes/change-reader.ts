import type { ChangeStreamOptions, Document } from 'mongodb';
import { MIB } from '../base/heap';
import type { StreamEvent } from '../channel/change-stream/ordered-stream';
import { compileRegExps } from '../payload/type-hints';
import { dateOf } from '../relay/position';
import { PathProjection, type Projection, projectionStages } from './projection';
import type { Change, ChangeOperation } from './types';

/** The server ends a stream at an event of more than 16 MiB, and does so again each time that it is opened. */
const MAX_EVENT_BYTES = 15.75 * MIB;
const LARGE_PARTS = ['$fullDocument', '$fullDocumentBeforeChange', '$updateDescription'];
/** MongoDB 6.0. */
const WIRE_VERSION_WITH_IMAGES = 17;

export interface ChangeEvent extends StreamEvent {
  id: unknown;
  /** From MongoDB 6.0. */
  at?: Date;
  fullDocument?: Document | null;
  fullDocumentBeforeChange?: Document | null;
  updateDescription?: { updatedFields: Document; removedFields: string[] };
  /** It has none of the three large parts, because it is not wanted or too large. */
  isBrief?: true;
}

/** Says what to ask the server for, and makes a `Change` of each of its events. */
export class ChangeReader {
  readonly #pipeline: Document[];
  readonly #paths: PathProjection;
  /** Whether an update's document is the stored image. Otherwise it is looked up. */
  #usesImages = false;

  constructor(
    private readonly operations: readonly ChangeOperation[],
    projection: Projection,
  ) {
    this.#paths = new PathProjection(projection);
    const bytes = { $sum: LARGE_PARTS.map((part) => ({ $bsonSize: part })) };
    const brief = { _id: '$_id', operationType: '$operationType', id: '$documentKey._id' };
    const parts = Object.fromEntries(LARGE_PARTS.map((part) => [part.slice(1), part]));
    const whole = { ...brief, ...parts, at: '$wallTime' };
    // With a $match, the server could not resume from an event that an earlier choice of `operations` let through.
    const isWhole = { $and: [{ $in: ['$operationType', operations] }, { $lte: [bytes, MAX_EVENT_BYTES] }] };
    this.#pipeline = [
      ...projectionStages(projection),
      { $replaceWith: { $cond: [isWhole, whole, { ...brief, isBrief: true }] } },
    ];
  }

  streamOptions(wireVersion: number): ChangeStreamOptions & { pipeline: Document[] } {
    const fullDocument = this.#usesImages ? 'whenAvailable' : 'updateLookup';
    return {
      pipeline: this.#pipeline,
      ...(this.operations.includes('update') && { fullDocument }),
      ...(wireVersion >= WIRE_VERSION_WITH_IMAGES && { fullDocumentBeforeChange: 'whenAvailable' }),
    };
  }

  /**
   * A collection can begin or cease to keep images at any time, and only its updates show that. Returns true if this one
   * has to be read again, under the new `streamOptions`.
   */
  switchesAt({ operationType, fullDocumentBeforeChange, isBrief }: ChangeEvent): boolean {
    if (operationType !== 'update' || isBrief || Boolean(fullDocumentBeforeChange) === this.#usesImages) return false;
    this.#usesImages = !this.#usesImages;
    return true;
  }

  wants({ operationType }: ChangeEvent): boolean {
    return this.operations.includes(operationType as ChangeOperation);
  }

  changeOf(event: ChangeEvent): Change {
    const { fullDocument, fullDocumentBeforeChange, updateDescription } = event;
    const at = event.at ?? dateOf(event._id._data);
    const change: Change = { operation: event.operationType as ChangeOperation, id: event.id, at };
    if (fullDocument) change.document = compileRegExps(fullDocument) as Document;
    if (fullDocumentBeforeChange) change.before = compileRegExps(fullDocumentBeforeChange) as Document;
    if (updateDescription) {
      change.updatedFields = compileRegExps(this.#paths.fields(updateDescription.updatedFields)) as Document;
      change.removedFields = updateDescription.removedFields.filter((path) => this.#paths.shows(path));
    }
    return change;
  }
}
