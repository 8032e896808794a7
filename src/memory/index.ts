export { createMemoryEvents } from './create-memory-events';
export type { MemoryClock, MemoryEvents, MemoryEventsOptions } from './types';
