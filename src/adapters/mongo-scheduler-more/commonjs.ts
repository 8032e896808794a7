// With a default export alone, the bundler makes `require` give the class. importScheduledEvents is a static of it.
import { MongoSchedulerMore } from './scheduler';

export default MongoSchedulerMore;
