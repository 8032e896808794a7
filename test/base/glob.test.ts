import fc from 'fast-check';
import { matchesGlob } from '../../src/base/glob';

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
