/** @jest-config-loader esbuild-register */
import type { Config } from 'jest';
import base from '../../jest.config';

// The servers in children/ use decorators.
process.env.TSX_TSCONFIG_PATH = 'test/compat/children/tsconfig.json';

const config: Config = {
  ...base,
  rootDir: '../..',
  roots: ['<rootDir>/test/compat'],
  testPathIgnorePatterns: ['/node_modules/'],
  modulePathIgnorePatterns: [],
  // Some of these packages declare those names themselves.
  sandboxInjectedGlobals: [],
};

export default config;
