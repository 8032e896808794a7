import fc from 'fast-check';
import { GlobIndex, globMatcher } from '../../src/base/glob-index';

const matchesGlob = (glob: string, text: string) => globMatcher([glob])(text);

it('matches as the equivalent regular expression does', () => {
  const text = (...units: string[]) =>
    fc.string({ unit: fc.constantFrom('a', 'b', '.', '\n', '😀', ...units), maxLength: 7 });
  const property = fc.property(text('*', '*', '*', '?', '?'), text('*'), (glob, topic) => {
    const source = glob.replaceAll('.', '\\.').replaceAll('?', '.').replaceAll('*', '.*');

    expect(matchesGlob(glob, topic)).toBe(new RegExp(`^${source}$`, 'su').test(topic));
  });
  fc.assert(property, { seed: 6, numRuns: 10_000 });
});

it('answers a pattern on which a regular expression would backtrack for ever', () => {
  expect(matchesGlob(`${'*a'.repeat(500)}b`, 'a'.repeat(1024))).toBe(false);
});

it('finds in an index exactly the globs that match, also after others have been deleted', () => {
  const word = (...units: string[]) => fc.string({ unit: fc.constantFrom(...units), maxLength: 6 });
  const globs = fc.uniqueArray(word('a', 'b', '😀', '*', '?'), { maxLength: 12 });
  const property = fc.property(globs, word('a', 'b', '😀', '*', '?'), (all, text) => {
    const index = new GlobIndex<string>();
    for (const glob of all) index.set(glob, glob);
    for (const glob of all.slice(0, 3)) index.delete(glob);
    const kept = all.slice(3);

    expect(index.matching(text).sort()).toEqual(kept.filter((glob) => matchesGlob(glob, text)).sort());
    expect([index.size, ...all.map((glob) => index.get(glob))]).toEqual([
      kept.length,
      ...all.map((glob) => kept.find((each) => each === glob)),
    ]);
  });

  fc.assert(property, { seed: 1, numRuns: 1000 });
});

it('matches the longest text against the most stars in an index', () => {
  const index = new GlobIndex<number>();
  index.set(`${'*a'.repeat(500)}b`, 1);
  index.set('?*'.repeat(512), 2);

  expect(index.matching('a'.repeat(1024))).toEqual([2]);
});
