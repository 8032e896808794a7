import Scheduler from 'graphql-mongodb-events/mongo-scheduler-more';
import run from './job.cjs';

await run((name) => import(name), Scheduler);
