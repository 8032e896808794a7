import { createRequire } from 'node:module';

/** The exports of each loaded CommonJS module whose path matches. In a bundle there may be none. */
export function loadedModules<Exports>(path: RegExp): Exports[] {
  const { cache = {} } = createRequire(process.execPath) as Partial<NodeJS.Require>;
  const paths = Object.keys(cache).filter((each) => path.test(each));
  return paths.flatMap((each) => (cache[each]?.exports as Exports | undefined) ?? []);
}
