import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { build } from 'esbuild';

export interface BuiltPage {
  html: string;
  /** Its content security policy. */
  policy: string;
}

const ICON =
  "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 24 24'><rect width='24' height='24' rx='6' fill='#0b7a5b'/>" +
  "<path d='M4 13h4l2.5-6 3 10 2.5-4h4' fill='none' stroke='#fff' stroke-width='2' stroke-linejoin='round'/></svg>";

/** Bundles the page into one document, whose policy lets only its own script and style run. */
export async function buildPage(folder: string): Promise<BuiltPage> {
  const { outputFiles, metafile } = await build({
    absWorkingDir: folder,
    entryPoints: ['main.tsx', 'style.css'],
    outdir: 'out',
    bundle: true,
    minify: true,
    metafile: true,
    write: false,
    target: ['chrome111', 'firefox115', 'safari16.4'],
    legalComments: 'none',
    logLevel: 'silent',
  });
  const textOf = (ending: string): string => outputFiles.find(({ path }) => path.endsWith(ending))!.text;
  const script = `/*!\n${await licences(folder, Object.keys(metafile.inputs))}\n*/\n${textOf('.js')}`;
  const style = textOf('.css');
  const html = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Events</title>
<link rel="icon" href="data:image/svg+xml,${encodeURIComponent(ICON)}">
<style>${style}</style>
<noscript>The dashboard needs JavaScript.</noscript>
<div id="app"></div>
<script>${script}</script>
</html>`;
  const policy = [
    "default-src 'none'",
    `script-src ${hashOf(script)}`,
    `style-src ${hashOf(style)}`,
    "connect-src 'self'",
    'img-src data:',
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ].join('; ');
  return { html, policy };
}

/** The notice of each package that the bundle has code of. */
async function licences(folder: string, inputs: string[]): Promise<string> {
  const packages = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []));
  const notices = [...packages].sort().map(async (path) => {
    const text = await readFile(join(folder, path, 'LICENSE'), 'utf8');
    // A browser reads every line end as \n before it checks the hash.
    return `${path.split('node_modules/').at(-1)}\n\n${text.replace(/\r\n?/g, '\n').trim()}`;
  });
  return (await Promise.all(notices)).join('\n\n');
}

function hashOf(text: string): string {
  return `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
}
