/** @jest-config-loader esbuild-register */
import type { Config } from 'jest';

const config: Config = {
  roots: ['<rootDir>/test'],
  testMatch: ['**/*.test.ts'],
  // These have commands of their own.
  testPathIgnorePatterns: ['/test/compat/', '/test/browser/', '/test/package/'],
  modulePathIgnorePatterns: ['/test/compat/'],
  transform: {
    '\\.ts$': ['ts-jest', { diagnostics: false, tsconfig: { module: 'commonjs', isolatedModules: true } }],
  },
  moduleNameMapper: {
    '^graphql-mongodb-events$': '<rootDir>/src/index.ts',
    '^graphql-mongodb-events/graphql$': '<rootDir>/src/graphql/index.ts',
  },
  globalSetup: '<rootDir>/test/support/global-setup.ts',
  globalTeardown: '<rootDir>/test/support/global-teardown.ts',
  testTimeout: 60_000,
};

export default config;
