// Compiles every ```ts block of README.md and the pages under docs/, each as a module of its own, against the source.
// A block may use the names in test/compat/docs/ambient.d.ts, and import whatever test/compat or the project installs.
// A block after `<!-- quote: path -->` is left out, since it is part of a file that is compiled elsewhere.
// A block that imports Vitest is also run. With --links, only the links and the tables are checked, which takes a moment.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { brokenLinksOf, findPages } from './check-links';

const PROJECT = resolve('test/compat/docs');
const TESTS = resolve('.data/docs');

interface Block {
  page: string;
  /** The line of the page on which the code starts. */
  line: number;
  code: string;
}

function blocksOf(page: string): Block[] {
  const text = readFileSync(page, 'utf8');
  return [...text.matchAll(/(?<!<!-- quote: .* -->\s*)^( *)```(?:ts|typescript)\r?\n([^]*?)^\1```/gm)].map((match) => ({
    page,
    line: text.slice(0, match.index).split('\n').length + 1,
    code: `${match[2]}\nexport {};`,
  }));
}

/** Gives those that have failed. Each is padded, so that Vitest reports the lines of the page. */
function runTests(tests: Block[]): Block[] {
  const pathOf = ({ page, line }: Block): string => join(TESTS, `${page.replace(/\W/g, '-')}-${line}.test.ts`);
  rmSync(TESTS, { recursive: true, force: true });
  mkdirSync(TESTS, { recursive: true });
  for (const test of tests) writeFileSync(pathOf(test), '\n'.repeat(test.line - 1) + test.code);
  const report = join(TESTS, 'report.json');
  const vitest = ['test/compat/node_modules/vitest/vitest.mjs', 'run', '--config', join(PROJECT, 'vitest.config.mjs')];
  const output = ['--root', TESTS, '--reporter=default', '--reporter=json', `--outputFile=${report}`];
  const { status } = spawnSync(process.execPath, [...vitest, ...output], { stdio: 'inherit' });
  if (status === 0) return [];
  const { testResults } = JSON.parse(readFileSync(report, 'utf8')) as {
    testResults: { name: string; status: string }[];
  };
  const failed = tests.filter((test) => testResults.find(({ name }) => name === pathOf(test))?.status !== 'passed');
  // An unhandled rejection fails the run, and no file.
  return failed.length > 0 ? failed : tests;
}

const pages = findPages();
const padded = pages.filter((page) => /^\|.*( {2}\||-{5})/m.test(readFileSync(page, 'utf8')));
const problems = [
  ...pages.flatMap(brokenLinksOf),
  ...padded.map((page) => `${page}: a table is padded. Put one space on each side of a cell.`),
];
for (const problem of problems) console.error(problem);
if (process.argv.includes('--links')) process.exit(problems.length > 0 ? 1 : 0);

const { default: ts } = await import('typescript');
const blocks = new Map(pages.flatMap(blocksOf).map((block, index) => [join(PROJECT, `block-${index}.ts`), block]));

const { config } = ts.readConfigFile(join(PROJECT, 'tsconfig.json'), (path) => ts.sys.readFile(path)) as {
  config: object;
};
const { options, fileNames } = ts.parseJsonConfigFileContent(config, ts.sys, PROJECT);
const host = ts.createCompilerHost(options);
// Some packages pull in the browser's globals, which include a `scheduler`, and would hide an undeclared `name`.
host.readFile = (path) =>
  /lib\.(dom|webworker)\b/.test(path) ? '' : (blocks.get(resolve(path))?.code ?? ts.sys.readFile(path));
const diagnostics = ts.getPreEmitDiagnostics(ts.createProgram([...fileNames, ...blocks.keys()], options, host));

const failed = new Set<Block>();
for (const { file, start = 0, messageText } of diagnostics) {
  const block = file && blocks.get(resolve(file.fileName));
  const line = (file?.getLineAndCharacterOfPosition(start).line ?? 0) + (block?.line ?? 1);
  console.error(`${block?.page ?? file?.fileName}:${line}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`);
  if (block) failed.add(block);
}
for (const block of runTests([...blocks.values()].filter(({ code }) => code.includes("from 'vitest'"))))
  failed.add(block);
console.log(`Blocks: ${failed.size} failed, ${blocks.size - failed.size} passed, ${blocks.size} total`);
process.exitCode = diagnostics.length > 0 || failed.size > 0 || problems.length > 0 || blocks.size === 0 ? 1 : 0;
