/** The major version of the MongoDB that the tests run on. */
export const SERVER_MAJOR = Number.parseInt(process.env.TEST_SERVER_VERSION!);
