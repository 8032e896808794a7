import fc from 'fast-check';
import { LruCache } from '../../src/base/lru-cache';
import { range } from '../support/harness';

it('keeps the most recently used entries, each with its latest value', () => {
  const step = fc.record({ key: fc.nat(12), isRead: fc.boolean() });
  const property = fc.property(fc.integer({ min: 1, max: 5 }), fc.array(step, { size: 'medium' }), (size, steps) => {
    const cache = new LruCache<number, number>(size);
    const byLastUse = new Map<number, number>();
    for (const [index, { key, isRead }] of steps.entries()) {
      const value = isRead ? cache.get(key) : index;
      if (!isRead) cache.set(key, index);
      else if (value !== undefined || [...byLastUse.keys()].slice(-size).includes(key))
        expect(value).toBe(byLastUse.get(key));
      byLastUse.delete(key);
      if (value !== undefined) byLastUse.set(key, value);
    }
  });

  fc.assert(property, { seed: 1, numRuns: 300 });
});

it('forgets entries that are old, deleted or cleared', () => {
  const cache = new LruCache<number, number>(10);
  for (const key of range(25)) cache.set(key, key);
  cache.delete(15);
  cache.delete(22);

  expect([4, 15, 22, 16, 24].map((key) => cache.get(key))).toEqual([undefined, undefined, undefined, 16, 24]);
  cache.clear();
  expect([17, 24].map((key) => cache.get(key))).toEqual([undefined, undefined]);
});
