import { basename, join } from 'node:path';
import { build, type OutputFile } from 'esbuild';
import { Router } from 'express';

const FOLDER = join(import.meta.dirname, 'page');

/** Nothing loads from elsewhere, and no inline script runs. GraphiQL needs inline styles and embedded fonts. */
const POLICY =
  "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; font-src data:; frame-ancestors 'none'";

/** The demo page and GraphiQL. Each is bundled in memory when it is first asked for, so there is no build step. */
export function pages(): Router {
  const router = Router();
  for (const [path, name] of [
    ['/', 'index'],
    ['/graphiql', 'graphiql'],
  ] as const) {
    let bundled: Promise<OutputFile[]> | undefined;
    router.get(path, (_request, response) => {
      response.set('Content-Security-Policy', POLICY).sendFile(`${name}.html`, { root: FOLDER });
    });
    router.get([`/${name}.js`, `/${name}.css`], async (request, response, next) => {
      const files = await (bundled ??= bundle(name));
      const file = files.find((each) => `/${basename(each.path)}` === request.path);
      if (file) response.type(basename(file.path)).send(file.text);
      else next();
    });
  }
  return router;
}

async function bundle(name: string): Promise<OutputFile[]> {
  const entryPoints = [join(FOLDER, `${name}.ts`), join(FOLDER, `${name}.css`)];
  const options = { bundle: true, minify: true, format: 'esm', outdir: FOLDER, logLevel: 'error' } as const;
  return (await build({ ...options, entryPoints, write: false })).outputFiles;
}
