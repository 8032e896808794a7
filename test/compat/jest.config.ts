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
  moduleNameMapper: {
    ...base.moduleNameMapper,
    // As in an application, the library and its host share one Nest.
    '^@nestjs/(common|core)$': '<rootDir>/test/compat/node_modules/@nestjs/$1',
  },
  // Some of these packages declare those names themselves.
  sandboxInjectedGlobals: [],
};

export default config;
