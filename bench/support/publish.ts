import { readFile, writeFile } from 'node:fs/promises';
import { format } from 'prettier';
import { type Report, type Result, show, TABLE_HEAD, tableRows } from './report';

const PAGE = 'docs/performance.md';
const JSON_FILE = 'docs/performance.json';
const CHARTED = ['topics-1-reader', 'topics-16-in-flight', 'jobs', 'one-offs', 'sockets-shared'];
const [WIDTH, LEFT, BAR_WIDTH, ROW] = [720, 150, 480, 22];

/** Rewrites the figures and the chart of the docs. Those of `ids` that were not measured keep their figures. */
export async function publish(measured: Report, ids: string[]): Promise<void> {
  const known = [...measured.results, ...(JSON.parse(await readFile(JSON_FILE, 'utf8')) as Report).results];
  const report = { ...measured, results: ids.flatMap((id) => known.find((result) => result.id === id) ?? []) };
  const versions = Object.entries(report.versions).map((entry) => entry.join(' '));
  const figures = `${TABLE_HEAD}\n${report.results.map(tableRows).join('\n')}\n\nMachine: ${report.machine}. Versions: ${versions.join(', ')}.`;
  const page = (await readFile(PAGE, 'utf8')).replace(
    /(<!-- figures -->)[^]*(<!-- \/figures -->)/,
    `$1\n\n${figures}\n\n$2`,
  );
  await writeFile(PAGE, page);
  await writeFile(JSON_FILE, await format(JSON.stringify(report), { parser: 'json', printWidth: 120 }));
  await writeFile('docs/performance.svg', chart(report.results.filter(({ id }) => CHARTED.includes(id))));
}

function chart(results: Result[]): string {
  const shapes: string[] = [];
  let y = 8;
  for (const { title, unit, figures } of results) {
    shapes.push(`<text x="16" y="${(y += ROW)}" font-weight="600">${title} (${unit})</text>`);
    const longest = Math.max(...figures.map(({ median }) => median));
    for (const [index, { name, median }] of figures.entries()) {
      const width = Math.max(1, Math.round((median / longest) * BAR_WIDTH));
      y += ROW;
      shapes.push(
        `<text x="${LEFT - 8}" y="${y}" text-anchor="end">${name}</text>`,
        `<rect x="${LEFT}" y="${y - 13}" width="${width}" height="16" rx="2" fill="${index === 0 ? '#11845b' : '#a9b4c0'}"/>`,
        `<text x="${LEFT + width + 6}" y="${y}">${show(median)}</text>`,
      );
    }
    y += 12;
  }
  const style = 'font-family="system-ui, sans-serif" font-size="13" fill="#1c2530"';
  const open = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + 8}" width="${WIDTH}" ${style}>`;
  return [open, '<rect width="100%" height="100%" fill="#fff"/>', ...shapes, '</svg>\n'].join('\n');
}
