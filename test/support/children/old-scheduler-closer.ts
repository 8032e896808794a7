// Schedules without awaiting, closes, and must then exit unaided.
import { EventEmitter } from 'node:events';
import { childConfig } from '../../../scripts/child';
import Scheduler from '../../../src/adapters/mongo-scheduler-more';

const scheduler = new Scheduler(childConfig<any>().uri, { customEventEmitter: new EventEmitter() });
scheduler.on('order', () => {});
void scheduler.schedule({ name: 'order', after: new Date('2100-01-01') });
await scheduler.close();
