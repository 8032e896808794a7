/** The major version of the MongoDB that the tests run on. */
export const SERVER_MAJOR = Number.parseInt(process.env.TEST_SERVER_VERSION!);

/** Whether the driver that they run on is older than this minor release of driver 6. */
export function isDriverBefore6(minor: number) {
  const { version } = jest.requireActual(require.resolve('mongodb').replace(/lib.index\.js$/, 'package.json'));
  return version.startsWith('6.') && Number(version.split('.')[1]) < minor;
}
