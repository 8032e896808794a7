/** @jest-config-loader esbuild-register */
import type { Config } from 'jest';

const config: Config = {
  roots: ['<rootDir>/test'],
  testMatch: ['**/*.test.ts'],
  // These have commands of their own.
  testPathIgnorePatterns: ['/test/(compat|browser|package|sharded|soak)/'],
  modulePathIgnorePatterns: ['/test/compat/'],
  transform: { '\\.ts$': '<rootDir>/test/support/transformer.cjs' },
  resolver: '<rootDir>/test/support/resolver.cjs',
  // Reading a global through Jest's sandbox is slow, and BSON does that for each field.
  sandboxInjectedGlobals: ['Array', 'ArrayBuffer', 'Map', 'Math', 'Number', 'Object', 'Symbol', 'Uint8Array'],
  // Jest's clean-up between files wraps shared objects in a setter that calls itself, which fails a later file.
  testEnvironmentOptions: { globalsCleanup: 'off' },
  moduleNameMapper: {
    '^graphql-mongodb-events$': '<rootDir>/src/index.ts',
    '^graphql-mongodb-events/(graphql|changes|client|dashboard|memory|nestjs)$': '<rootDir>/src/$1/index.ts',
  },
  testSequencer: '<rootDir>/test/support/sequencer.cjs',
  globalSetup: '<rootDir>/test/support/global-setup.ts',
  globalTeardown: '<rootDir>/test/support/global-teardown.ts',
  // Most tests wait for a server or a lease, so this is quicker than one worker even on two cores.
  maxWorkers: 4,
  // It only ends a test that hangs. On a busy machine, one can take five times as long as alone.
  testTimeout: 180_000,
};

export default config;
