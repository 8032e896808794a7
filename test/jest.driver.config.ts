/** @jest-config-loader esbuild-register */
import type { Config } from 'jest';
import base from '../jest.config';

// The oldest, unless another is named.
process.env.TEST_DRIVER ??= 'mongodb-6.0';

/** The tests whose outcome depends on the driver: the transports, followCollection, the relay, the scheduler and the queues. */
const config: Config = {
  ...base,
  rootDir: '..',
  testMatch: [
    '**/test/{channel,follow,scheduler,queues,relay}/**/*.test.ts',
    '**/test/pubsub/{conformance,replay,position}.test.ts',
    '**/test/database/{bulk-errors,client-options}.test.ts',
  ],
};

export default config;
