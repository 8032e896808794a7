// The drivers that the suite can run on, by their names in TEST_DRIVER. They are installed in test/compat.
const { createRequire } = require('node:module');
const { join } = require('node:path');

const DRIVERS = ['mongodb-6.0', 'mongodb-6.19', 'mongodb-6', 'mongoose-8.0', 'mongoose', 'mongoose-9'];

/** The paths of the driver that TEST_DRIVER names, and of the Mongoose that brings it. Without it, there are none. */
function chosenDriver(name = process.env.TEST_DRIVER) {
  if (!name) return {};
  if (!DRIVERS.includes(name))
    throw new Error(`TEST_DRIVER is "${name}". Unset it, or name one of ${DRIVERS.join(', ')}.`);
  const path = createRequire(join(__dirname, '../compat/package.json')).resolve(name);
  return name.startsWith('mongoose')
    ? { mongoose: path, mongodb: createRequire(path).resolve('mongodb') }
    : { mongodb: path };
}

module.exports = { chosenDriver };
