import { estimateMemory } from '../../src/payload/estimate-memory';
import { heapUsed, range } from '../support/harness';

/** What earlier test files left takes several collections to go, so a sample counts only if the heap was steady. */
function memoryOf(make: () => unknown) {
  const held: unknown[] = [];
  const hold = () => void held.push(make());
  for (let tries = 0; tries < 20; tries++) {
    const before = heapUsed();
    hold();
    const taken = heapUsed() - before;
    held.length = 0;
    if (Math.abs(heapUsed() - before) < taken / 20) return taken;
  }
  throw new Error('The heap was never steady.');
}

it.each<[string, () => unknown]>([
  ['small objects', () => range(100_000).map((n) => ({ n, tags: [n] }))],
  ['empty objects', () => range(100_000).map(() => ({}))],
  ['text', () => range(100).map((n) => Buffer.alloc(50_000, `${n}`).toString())],
  ['text of two bytes a character', () => range(100).map((n) => Buffer.from(`€${n}`.padEnd(50_000)).toString())],
])('is not far below the memory that %s take', (_, make) => {
  expect(estimateMemory(make()) / memoryOf(make)).toBeGreaterThan(0.7);
});

it('ends on cycles, and looks into a Map', () => {
  const node: any = { text: 'x'.repeat(1000) };
  Object.assign(node, { left: node, right: [node, node] });

  expect(estimateMemory(node)).toBeGreaterThan(1000);
  expect(estimateMemory(new Map([[1, Buffer.alloc(5000)]]))).toBeGreaterThan(5000);
});
