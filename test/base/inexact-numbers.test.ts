import fc from 'fast-check';
import { warnOfInexactNumbers } from '../../src/base/inexact-numbers';

it.each([
  ['{"id":1234567890123456789}', '1234567890123456789 becomes 1234567890123456800'],
  ['["a\\"", -9007199254740993]', '-9007199254740993 becomes -9007199254740992'],
  ['0.12345678901234567890', 'becomes 0.12345678901234568'],
  ['1e999', 'becomes Infinity'],
  ['1e-999', 'becomes 0'],
])('warns of %s', (json, warning) => {
  expect(warnOfInexactNumbers(json)).toContain(warning);
});

it('accepts other spellings of a number, and digits in text', () => {
  expect(warnOfInexactNumbers('[1.50, 1.5E+3, -0, 0.0, 1000000000000000000000, "\\"1234567890123456789"]')).toBe(
    undefined,
  );
});

it('accepts whatever JSON.stringify has written', () => {
  fc.assert(
    fc.property(fc.json(), (json) => warnOfInexactNumbers(json) === undefined),
    { seed: 1 },
  );
});
