import { defineConfig, type UserConfig } from 'tsdown';

const entry = {
  index: 'src/index.ts',
  graphql: 'src/graphql/index.ts',
  emitter: 'src/adapters/emitter.ts',
  yoga: 'src/adapters/yoga.ts',
  mercurius: 'src/adapters/mercurius.ts',
};

const shared: UserConfig = { platform: 'node', tsconfig: 'tsconfig.source.json', dts: true };

export default defineConfig([
  {
    ...shared,
    format: 'esm',
    entry: { ...entry, 'mongo-scheduler-more': 'src/adapters/mongo-scheduler-more/index.ts' },
  },
  {
    ...shared,
    format: 'cjs',
    entry: { ...entry, 'mongo-scheduler-more': 'src/adapters/mongo-scheduler-more/commonjs.ts' },
  },
]);
