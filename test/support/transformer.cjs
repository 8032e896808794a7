// Jest's TypeScript transformer. The types are checked by `npm run typecheck`.
const { createHash } = require('node:crypto');
const { transformSync, version } = require('esbuild');

const OPTIONS = {
  loader: 'ts',
  banner: '"use strict";',
  format: 'cjs',
  target: 'node20',
  sourcemap: true,
  tsconfigRaw: { compilerOptions: { experimentalDecorators: true } },
  supported: { 'dynamic-import': false },
};

module.exports = {
  getCacheKey: (source, path) =>
    createHash('sha256')
      .update(JSON.stringify([version, OPTIONS, path, source]))
      .digest('hex'),
  process(source, sourcefile) {
    const { code, map } = transformSync(source, { ...OPTIONS, sourcefile });
    return { code, map };
  },
};
