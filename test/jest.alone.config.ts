/** @jest-config-loader esbuild-register */
import type { Config } from 'jest';
import base from '../jest.config';

/** The files that need the whole machine. */
const config: Config = {
  ...base,
  rootDir: '..',
  roots: ['<rootDir>/test/sharded', '<rootDir>/test/soak'],
  testPathIgnorePatterns: [],
  maxWorkers: 1,
};

export default config;
