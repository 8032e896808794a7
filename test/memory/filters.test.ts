import fc from 'fast-check';
import { compileFilter } from '../../src/memory/storage/language';
import { freshDb } from '../support/harness';

const DATES = [new Date(-1), new Date(0), new Date(1)];
const VALUES = ['', 'x', 0, 1, true, null, ...DATES, [], ['x'], [DATES[0], DATES[2]], { a: 'x' }];

it('matches the documents that a server does, by the filters that skip mingo and by their neighbours', async () => {
  const fields = (name: string) => [{}, ...VALUES.map((value) => ({ [name]: value }))];
  const docs = fields('a')
    .flatMap((a) => fields('b').map((b) => ({ ...a, ...b })))
    .map((doc, _id) => ({ _id, ...doc }));
  const things = freshDb().collection<any>('things');
  await things.insertMany(docs);
  const ranges = DATES.flatMap(($lte) => [{ $lte }, { $gte: $lte }, { $lt: $lte }, { $gte: DATES[1], $lte }]);
  const others = [{ $exists: true }, { $exists: false }, { $in: [] }, { $in: ['', 'x'] }, { $in: ['x', null] }];
  const condition = fc.constantFrom<unknown>('', 'x', 1, true, false, null, ...others, ...ranges);
  const plain = fc.record({ a: condition, b: condition }, { requiredKeys: [], noNullPrototype: true });
  const filters = fc.oneof(
    plain,
    fc.tuple(plain, plain).map(($or) => ({ $or })),
  );

  for (const filter of fc.sample(filters, { seed: 1, numRuns: 500 })) {
    const found = await things.find(filter).sort({ _id: 1 }).toArray();
    expect([filter, docs.filter(compileFilter(filter))]).toEqual([filter, found]);
  }
});
