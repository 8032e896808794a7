// Takes an event, and never finishes it.
import { childConfig, tellParent } from '../../../scripts/child';
import Scheduler from '../../../src/adapters/mongo-scheduler-more';

const listener: any = () => tellParent('taken').then(() => new Promise(() => {}));
new Scheduler(childConfig<any>().uri).on('order', listener);
