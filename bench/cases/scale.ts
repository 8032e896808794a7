import type { Kind, Measured } from '../programs/scale';
import { type Case, type Setting, sharingRuns, withDatabase, withPrograms } from '../support/case';

/** For each kind: its usual number, what they are, and the operation that is timed beside them. */
const KINDS: Record<Kind, [usual: number, things: string, operation: string]> = {
  patterns: [1000, 'patterns', 'A message on a new topic'],
  bindings: [1000, 'pattern bindings', "A job's publish"],
  iterators: [10_000, 'iterators on one signal', "An iterator's life"],
  jobs: [10_000, 'kept jobs', 'A job'],
  schedules: [10_000, 'waiting schedules', 'A due schedule'],
};

/** Time and memory at ten times the usual size, and at that size. The two rows of a kind come from the same runs. */
export function scaleCases({ standalone, quick }: Setting): Case[] {
  return Object.entries(KINDS).flatMap(([kind, [usual, things, operation]]): Case[] => {
    const sizes = [10 * usual, usual];
    const run = (size: number): Promise<Measured> => {
      const config = quick ? { size: size / 100, operations: 20 } : { size, operations: 2000 };
      return withDatabase(standalone, (uri) =>
        withPrograms((start) => start('scale', { uri, kind, ...config }).next<Measured>()),
      );
    };
    const runs = sizes.map((size) => ({ size, figure: sharingRuns(() => run(size)) }));
    const bySize = (field: keyof Measured): Case['contestants'] =>
      Object.fromEntries(runs.map(({ size, figure }) => [size.toLocaleString('en-US'), figure((each) => each[field])]));
    return [
      {
        id: `scale-${kind}`,
        title: `${operation}, by the number of ${things}`,
        unit: 'µs',
        contestants: bySize('time'),
      },
      { id: `scale-${kind}-heap`, title: `Heap, by the number of ${things}`, unit: 'MiB', contestants: bySize('heap') },
    ];
  });
}
