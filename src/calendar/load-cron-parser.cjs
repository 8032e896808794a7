// cron-parser and its date library take tens of milliseconds to load, so they are loaded when a cron is first used.
// This file is CommonJS in both builds: only a plain `require` is synchronous, lazy and visible to users' bundlers.
exports.loadCronParser = () => require('cron-parser');
