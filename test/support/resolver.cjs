// Jest's resolver, which swaps the driver. Beside Mongoose the library keeps its own, as it does in an application.
const { relative, resolve } = require('node:path');
const { chosenDriver } = require('./drivers.cjs');

const { mongodb, mongoose } = chosenDriver();
const SWAPPED_IN = mongoose ? /^test\b(?!.*node_modules)/ : /^(test|src|example-server|scripts)\b(?!.*node_modules)/;

module.exports = (request, options) => {
  if (request === 'chosen-mongoose') return mongoose;
  const isSwapped =
    mongodb && request === 'mongodb' && SWAPPED_IN.test(relative(resolve(__dirname, '../..'), options.basedir));
  return isSwapped ? mongodb : options.defaultResolver(request, options);
};
