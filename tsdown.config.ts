import { resolve } from 'node:path';
import { defineConfig, type UserConfig } from 'tsdown';
import { buildPage } from './src/dashboard/build-page.ts';

const entry = {
  index: 'src/index.ts',
  graphql: 'src/graphql/index.ts',
  changes: 'src/changes/index.ts',
  client: 'src/client/index.ts',
  agenda: 'src/adapters/agenda/index.ts',
  emitter: 'src/adapters/emitter.ts',
  yoga: 'src/adapters/yoga/index.ts',
  mercurius: 'src/adapters/mercurius.ts',
  dashboard: 'src/dashboard/index.ts',
  memory: 'src/memory/index.ts',
  nestjs: 'src/nestjs/index.ts',
  opentelemetry: 'src/telemetry/index.ts',
};

const page = await buildPage(resolve('src/dashboard/page'));

const shared: UserConfig = {
  copy: ['src/calendar/load-cron-parser.cjs'],
  plugins: [
    {
      // Bundled into the ES module build, its `require` would become a `createRequire`, which users' bundlers do not follow.
      name: 'lazy-cron-parser',
      resolveId: {
        filter: { id: /load-cron-parser\.cjs$/ },
        handler: () => ({ id: './load-cron-parser.cjs', external: true }),
      },
    },
    {
      name: 'dashboard-page',
      load: {
        filter: { id: /[\\/]dashboard[\\/]built-page\.ts$/ },
        handler: () => `export async function loadPage() { return ${JSON.stringify(page)}; }`,
      },
    },
  ],
  platform: 'node',
  tsconfig: 'tsconfig.source.json',
  dts: true,
  outputOptions: {
    // Left alone, the bundler puts its helpers into the /graphql entry, and every other entry then loads graphql.
    codeSplitting: { groups: [{ name: 'runtime', test: /rolldown[/:]runtime/ }] },
  },
};

export default defineConfig([
  {
    ...shared,
    format: 'esm',
    entry: { ...entry, cli: 'src/cli/main.ts', 'mongo-scheduler-more': 'src/adapters/mongo-scheduler-more/index.ts' },
  },
  {
    ...shared,
    format: 'cjs',
    entry: { ...entry, 'mongo-scheduler-more': 'src/adapters/mongo-scheduler-more/commonjs.ts' },
  },
]);
