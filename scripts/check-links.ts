// Checks that every relative link of the docs names a file that exists, and a heading that the file has.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

/** README.md and every page under docs/. */
export function findPages(): string[] {
  const names = readdirSync('docs', { recursive: true, encoding: 'utf8' }).filter((name) => name.endsWith('.md'));
  return ['README.md', ...names.sort().map((name) => join('docs', name))];
}

/** The page with its code blocks blanked, so that the other lines keep their numbers. */
function proseOf(page: string): string {
  return readFileSync(page, 'utf8').replace(/^( *)```[^]*?^\1```/gm, (block) => block.replace(/[^\n]/g, ''));
}

/** The anchors that GitHub gives to the headings. It numbers the second and later uses of a name. */
function anchorsOf(page: string): Set<string> {
  const anchors = new Set<string>();
  for (const [, heading] of proseOf(page).matchAll(/^#+ +(.*)$/gm)) {
    const name = heading!
      .replace(/\]\([^)]*\)/g, '')
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-');
    let anchor = name;
    for (let count = 1; anchors.has(anchor); count++) anchor = `${name}-${count}`;
    anchors.add(anchor);
  }
  return anchors;
}

/** One line for each broken link of the page. */
export function brokenLinksOf(page: string): string[] {
  const prose = proseOf(page).replace(/`[^`\n]*`/g, '');
  return [...prose.matchAll(/\]\((?![a-z]+:)([^)\s]+)\)/g)].flatMap(({ 1: link, index }) => {
    const [path, anchor] = link!.split('#');
    const target = path ? join(dirname(page), path) : page;
    const where = `${page}:${prose.slice(0, index).split('\n').length}: the link to ${link} is broken.`;
    if (!existsSync(target)) return [`${where} ${target} does not exist.`];
    if (anchor && target.endsWith('.md') && !anchorsOf(target).has(anchor))
      return [`${where} ${target} has no such heading.`];
    return [];
  });
}
