import { newerFormat } from '../../base/errors';
import type { Meta, TableSpec } from '../../tables/table-setup';
import type { Target } from '../target';
import { some } from '../text';
import { type Verdict, warning } from './finding';

/** What is wrong with how a table is set up. */
export async function checkTable(target: Target, { suffix, version, indexes }: TableSpec): Promise<Verdict[]> {
  const collection = target.beside(suffix);
  const name = `"${collection.collectionName}"`;
  const meta = await target.beside<Meta>('meta').findOne({ _id: suffix });
  if (meta && meta.v !== version) throw newerFormat(`Data in ${name}`, meta.v);

  const verdicts: Verdict[] = [];
  // The application's own role need not have listIndexes.
  const built = await collection.indexes().catch(() => undefined);
  const present = built?.map((index) => index.name?.replace(/_partial$/, ''));
  const missing = indexes.map((index) => index.name!).filter((index) => present?.includes(index) === false);
  if (missing.length > 0)
    verdicts.push(
      warning(`${name} lacks indexes: ${some(missing, 10)}.`, 'Restart the application, which builds them.'),
    );
  if (!(await target.find('signals'))) {
    const message = `"${target.channel}_signals" is missing, so new work waits for the next poll.`;
    verdicts.push(warning(message, 'Restart the application, as a user who may create it.'));
  }
  return verdicts;
}
