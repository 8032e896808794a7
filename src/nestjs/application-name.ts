import { readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import type { ModulesContainer } from '@nestjs/core';

/** The same in every process of an application and in each of its versions, as in `shop/AppModule`. */
export function defaultApplicationName(modules: ModulesContainer): string {
  // Nest registers a module of its own, and then the root.
  const [, root] = modules.values();
  // A test runner or a process manager may be the main script.
  const [script] = resolve(process.argv[1] ?? '.').split(/[\\/]node_modules[\\/]/);
  return [packageNameAt(script!), root!.metatype.name].filter(Boolean).join('/');
}

function packageNameAt(path: string): string | undefined {
  try {
    const { name } = JSON.parse(readFileSync(join(path, 'package.json'), 'utf8')) as { name?: unknown };
    if (typeof name === 'string') return name;
  } catch {
    // Most folders have none.
  }
  return dirname(path) === path ? undefined : packageNameAt(dirname(path));
}
