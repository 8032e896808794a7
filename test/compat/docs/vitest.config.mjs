// For the code blocks of the docs that are tests. They run against the source.
import { resolve } from 'node:path';

export default {
  resolve: {
    alias: [
      { find: /^graphql-mongodb-events$/, replacement: resolve('src/index.ts') },
      { find: /^graphql-mongodb-events\/(\w+)$/, replacement: resolve('src/$1/index.ts') },
    ],
  },
  // The files share one copy of the source, which takes longer to compile than they take to run.
  test: { isolate: false, fileParallelism: false, testTimeout: 180_000 },
};
