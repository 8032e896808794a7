// CommonJS, because tsx has no __dirname in an ES module, and Jest has no import.meta.
module.exports = require('node:path').join(__dirname, 'page');
