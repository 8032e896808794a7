/** @jest-config-loader esbuild-register */
import type { Config } from 'jest';
import base from '../jest.config';

const LEFT_OUT = [
  // The layers on top of the three classes, and their tools.
  '/test/(adapters|cli|client|dashboard|database|example-server|fixtures|graphql/resume|nestjs|relay|scripts|telemetry)/',
  // Files whose tests cause faults, start processes or wait for real time.
  '/(faults|crashes|recovery|routers|restore|exit|fairness|late-writes|slow-server|killed-worker)\\.test',
  '/(prefetch|limits|overlap|storing-many|undecoded|lagging-replay|behaviour|same-results)\\.test',
];

const config: Config = {
  ...base,
  rootDir: '..',
  testPathIgnorePatterns: [...base.testPathIgnorePatterns!, ...LEFT_OUT],
  // Elsewhere such a test, or one with bulk data, says so in its title. What runs for each transport runs for one.
  testNamePattern: '^(?!.*(\\[slow]|change-stream transport|by a change stream|pack: false))',
};

export default config;
