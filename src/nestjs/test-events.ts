import type { MemoryEvents } from '../memory/types';

/** Provided by `EventsModule.forTesting`: `app.get(TestEvents).clock.advance(ms)`. */
export abstract class TestEvents {
  abstract clock: MemoryEvents['clock'];
  abstract published: MemoryEvents['published'];
  abstract settle: MemoryEvents['settle'];
  abstract transaction: MemoryEvents['transaction'];
}
