export { createEventTarget, type MongodbEventTarget } from './event-target';
export { useResume } from './use-resume';
