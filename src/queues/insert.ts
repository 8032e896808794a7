import { MongodbEventsError } from '../base/errors';
import { Code, codeOf, explainRefusal, isTransient, serverError } from '../database/driver-errors';
import { idsOf, type Table } from '../tables/table';
import type { JobDocument } from './job-document';

/** A job whose key is freed again before its owner can be read is tried so often. */
const MAX_ROUNDS = 10;

/** The id of the stored job, which is another's if the key was taken, or why the server has refused this one. */
export type Inserted = string | Error;

interface WriteError {
  index: number;
  code: number;
  errmsg: string;
}

/** Stores jobs, each once however often the write is repeated. Resolves with the outcome of each. */
export async function insertJobs(table: Table<JobDocument>, docs: JobDocument[]): Promise<Map<JobDocument, Inserted>> {
  const outcomes = new Map<JobDocument, Inserted>();
  const firstWithKey = new Map<string, JobDocument>();
  const sameAs = docs.map((doc) => {
    if (doc.key === undefined) return doc;
    return firstWithKey.get(slotOf(doc)) ?? (firstWithKey.set(slotOf(doc), doc), doc);
  });
  const withoutStored = async (some: JobDocument[]): Promise<JobDocument[]> => {
    for (const [doc, id] of await findStored(table, some)) outcomes.set(doc, id);
    return some.filter((doc) => !outcomes.has(doc));
  };
  let rest = [...new Set(sameAs)];

  if (table.session) {
    // A duplicate key would abort the caller's transaction, so the keys are looked up first.
    if (firstWithKey.size > 0) rest = await withoutStored(rest);
    if (rest.length > 0) await table.run((jobs, options) => jobs.insertMany(rest, options));
    rest = [];
  }
  for (let round = 1; rest.length > 0; round++) {
    const refusals = await write(table, rest);
    rest = await withoutStored([...refusals.keys()]);
    for (const doc of rest) {
      const refusal = refusals.get(doc)!;
      if (round === MAX_ROUNDS || !isOwnIndex(refusal)) outcomes.set(doc, explained(refusal));
    }
    rest = rest.filter((doc) => !outcomes.has(doc));
  }
  return new Map(docs.map((doc, index) => [doc, outcomes.get(sameAs[index]!) ?? sameAs[index]!._id]));
}

/** Resolves with those that this write has not stored. An earlier try of it may have. */
async function write(table: Table<JobDocument>, docs: JobDocument[]): Promise<Map<JobDocument, WriteError>> {
  const refusals = new Map<JobDocument, WriteError>();
  // A schedule moves on once its job is stored, so that job must outlive a crash of the server.
  const durable = docs.some(({ schedule }) => schedule) && ({ writeConcern: { w: 'majority' } } as const);
  const send = async (some: JobDocument[], hint?: 'key'): Promise<void> => {
    if (some.length === 0) return;
    const statements = some.map((document) => {
      if (!hint) return { insertOne: { document } };
      const filter = { key: document.key, queue: document.queue };
      return { updateOne: { filter, update: { $setOnInsert: document }, upsert: true, hint } };
    });
    const errors = await table.run(
      (jobs, { socketTimeoutMS }) =>
        jobs
          .bulkWrite(statements, { ...({ socketTimeoutMS } as object), ...durable, ordered: false })
          .then(({ matchedCount }) => (matchedCount > 0 ? [KEY_TAKEN] : []), writeErrorsIn),
      { hint, isWrite: true },
    );
    for (const error of errors) refusals.set(some[error.index]!, error);
  };
  // An insert would make a dropped collection again without the index on keys. The hint of an upsert notices that.
  const keyed = docs.find(({ key }) => key !== undefined);
  await Promise.all([keyed && send([keyed], 'key'), send(docs.filter((doc) => doc !== keyed))]);
  return refusals;
}

const KEY_TAKEN: WriteError = { index: 0, code: Code.DuplicateKey, errmsg: 'E11000 duplicate key error index: key ' };

/** The refusals of single documents. Any other failure is thrown again. */
function writeErrorsIn(error: unknown): WriteError[] {
  const errors = [(error as { writeErrors?: WriteError[] }).writeErrors ?? []].flat();
  // An error of the write concern has its own code.
  if (errors.length === 0 || codeOf(error) !== errors[0]!.code) throw error;
  const general = errors
    .map((each) => serverError(each))
    .find((each) => isTransient(each) || /hint provided/.test(each.message));
  if (general) throw general;
  return errors;
}

/** For each of these that is stored, its own id, or else that of the job that has its key. */
async function findStored(table: Table<JobDocument>, docs: JobDocument[]): Promise<[JobDocument, string][]> {
  if (docs.length === 0) return [];
  const $or = [{ _id: { $in: idsOf(docs) } }, { key: { $in: docs.flatMap(({ key }) => key ?? []), $exists: true } }];
  const found = await table.find({ $or }, { projection: { queue: 1, key: 1 } });
  const byKey = new Map(found.map((doc) => [slotOf(doc), doc._id]));
  const ids = new Set(idsOf(found));
  return docs.flatMap((doc) => {
    // A job that an earlier try has stored may have lost its key to a replacement since.
    const id = ids.has(doc._id) ? doc._id : byKey.get(slotOf(doc));
    return id === undefined ? [] : [[doc, id]];
  });
}

function slotOf({ _id, queue, key }: JobDocument): string {
  return key === undefined ? _id : JSON.stringify([queue, key]);
}

function indexIn({ code, errmsg }: WriteError): string | undefined {
  return code === Code.DuplicateKey ? (/index: (\S+)/.exec(errmsg)?.[1] ?? 'unknown') : undefined;
}

function isOwnIndex(error: WriteError): boolean {
  return indexIn(error) === 'key' || indexIn(error) === '_id_';
}

function explained(error: WriteError): Error {
  const cause = serverError(error);
  if (!indexIn(error)) return explainRefusal(cause);
  const message =
    `The unique index "${indexIn(error)}" on the jobs refuses this job, since another has the same values. ` +
    'Publish other values, or drop that index. To publish a job only once, give it a key.';
  return new MongodbEventsError('INVALID_ARGUMENT', message, { cause });
}
