import { readFileSync } from 'node:fs';

const withoutIndents = (code: string) => `\n${code}`.replace(/\r/g, '').replace(/^ +/gm, '');
const page = readFileSync('docs/guides/nestjs.md', 'utf8');
const quotes = [...page.matchAll(/<!-- quote: (\S+) -->\s+```ts\r?\n([^]*?)```/g)];

it('finds every quote of the guide', () => {
  expect(quotes.length).toBeGreaterThan(0);
  expect(quotes).toHaveLength(page.split('<!-- quote').length - 1);
});

it.each(quotes.map(([, path, code]) => [path!, code!]))('quotes whole lines of %s as they are', (path, code) => {
  expect(withoutIndents(readFileSync(path, 'utf8'))).toContain(withoutIndents(code));
});
