// `node --import` this, and the process uses the driver that TEST_DRIVER names.
import { register } from 'node:module';
import { pathToFileURL } from 'node:url';
import { chosenDriver } from './drivers.cjs';

const hook = `export const resolve = (specifier, context, next) =>
  specifier === 'mongodb' && !context.parentURL.includes('/node_modules/')
    ? { url: ${JSON.stringify(pathToFileURL(chosenDriver().mongodb).href)}, shortCircuit: true }
    : next(specifier, context);`;

register(`data:text/javascript,${encodeURIComponent(hook)}`);
