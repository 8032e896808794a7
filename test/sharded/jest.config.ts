/** @jest-config-loader esbuild-register */
import type { Config } from 'jest';
import base from '../../jest.config';

const config: Config = {
  ...base,
  rootDir: '../..',
  roots: ['<rootDir>/test/sharded'],
  testPathIgnorePatterns: [],
  maxWorkers: 1,
};

export default config;
