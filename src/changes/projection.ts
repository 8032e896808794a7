// The server projects a change's documents. It cannot project the fields of an update, whose names are dotted paths.
import type { Document } from 'mongodb';
import { isInstance } from '../base/instances';

/** Checked: apart from `_id`, it either keeps fields or leaves fields out. */
export type Projection = Record<string, boolean>;

const DOCUMENTS = ['fullDocument', 'fullDocumentBeforeChange'];
const OTHER_FIELDS = ['operationType', 'documentKey', 'wallTime', 'updateDescription'];

function keepsNamed({ _id, ...fields }: Projection): boolean {
  return Object.values(fields)[0] ?? _id ?? false;
}

/** The stages that apply a projection to the documents of a change event. */
export function projectionStages(projection: Projection): Document[] {
  const keeps = keepsNamed(projection);
  const named = Object.entries({ _id: true, ...projection }).filter(([, isKept]) => isKept === keeps);
  const paths = DOCUMENTS.flatMap((document) => named.map(([field]) => `${document}.${field}`));
  if (!keeps) return paths.length > 0 ? [{ $unset: paths }] : [];
  return [{ $project: Object.fromEntries([...OTHER_FIELDS, ...paths].map((path) => [path, 1])) }];
}

/** Applies a projection to values that are named by dotted paths. */
export class PathProjection {
  readonly #keeps: boolean;
  readonly #paths: string[][];

  constructor(projection: Projection) {
    this.#keeps = keepsNamed(projection);
    this.#paths = Object.keys(projection).flatMap((field) => (field === '_id' ? [] : [field.split('.')]));
  }

  fields(values: Document): Document {
    if (!this.#keeps && this.#paths.length === 0) return values;
    return this.#project(values, this.#paths, (path) => path.split('.'));
  }

  /** Whether anything at or below this path is kept. */
  shows(path: string): boolean {
    return path in this.fields({ [path]: {} });
  }

  #project(values: Document, paths: string[][], stepsOf: (key: string) => string[]): Document {
    const kept = Object.entries(values).flatMap(([key, value]): [string, unknown][] =>
      this.#value(value, stepsOf(key).reduce(descend, paths)).map((projected) => [key, projected]),
    );
    return Object.fromEntries(kept);
  }

  /** Gives the projected value, or none. `paths` are what is left of the named ones. */
  #value(value: unknown, paths: string[][]): unknown[] {
    if (paths.some(({ length }) => length === 0)) return this.#keeps ? [value] : [];
    const hasFields = typeof value === 'object' && value !== null && (Array.isArray(value) || !isInstance(value));
    if (paths.length === 0 || !hasFields) return this.#keeps ? [] : [value];
    if (Array.isArray(value)) return [value.flatMap((item) => this.#value(item, paths))];
    return [this.#project(value, paths, (key) => [key])];
  }
}

/** The paths that go on below one step. A number may be a place in an array, which a projection does not name. */
function descend(paths: string[][], step: string): string[][] {
  return paths.flatMap((path) => {
    if (path[0] === step) return [path.slice(1)];
    return path.length === 0 || /^\d+$/.test(step) ? [path] : [];
  });
}
