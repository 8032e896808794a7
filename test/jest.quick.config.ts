/** @jest-config-loader esbuild-register */
import type { Config } from 'jest';
import base from '../jest.config';

/** The files whose tests all cause faults or start processes. */
const FAULTS = [
  '/(faults|crashes|recovery|exit|small-heap|fairness|late-writes)\\.test',
  '/test/(scripts|example-server|graphql/resume|client)/',
  '/test/fixtures/release',
];

const config: Config = {
  ...base,
  rootDir: '..',
  testPathIgnorePatterns: [...base.testPathIgnorePatterns!, ...FAULTS],
  // Elsewhere such a test, or one with bulk data, says so in its title. What runs for each transport runs for one.
  testNamePattern: '^(?!.*(\\[slow]|change-stream transport|by a change stream|pack: false))',
};

export default config;
