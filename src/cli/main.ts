#!/usr/bin/env node
import { run } from './run';

// A connection that has gone silent must not keep the process. All output has been written by now.
process.exit(await run(process.argv.slice(2)));
