// `node --import` this, and the process uses the driver that TEST_DRIVER names.
import module from 'node:module';
import { pathToFileURL } from 'node:url';
import { chosenDriver } from './drivers.cjs';

const hook = `export const resolve = (specifier, context, next) =>
  specifier === 'mongodb' && !context.parentURL.includes('/node_modules/')
    ? { url: ${JSON.stringify(pathToFileURL(chosenDriver().mongodb).href)}, shortCircuit: true }
    : next(specifier, context);`;
const url = `data:text/javascript,${encodeURIComponent(hook)}`;

// Node 26 prints a warning for `register`.
if (parseInt(process.versions.node) < 26) module.register(url);
else module.registerHooks({ ...(await import(url)) });
