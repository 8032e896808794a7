import { checkNumber } from '../base/checks';
import { invalid, unsupported } from '../base/errors';
import type { Time } from '../base/time';
import { checkInstant, LAST_INSTANT } from '../calendar/instant';
import type { Settler } from './settler';
import type { ManualTimers } from './time/manual-timers';
import type { MemoryClock } from './types';

export function createClock(time: Time, timers: ManualTimers | undefined, settler: Settler): MemoryClock {
  function move(targetOf: (now: number) => number): Promise<void> {
    if (timers) return settler.advance(timers, targetOf);
    throw unsupported('This clock is real, and cannot be moved. Pass now to createMemoryEvents.');
  }

  return {
    now: () => new Date(time.date()),
    advance: async (ms) => move((now) => now + Math.ceil(checkNumber('ms', ms, 0, LAST_INSTANT - now))),
    async advanceTo(given) {
      const target = checkInstant('time', given);
      return move((now) => {
        if (target >= now) return target;
        const [wanted, present] = [target, now].map((each) => new Date(each).toISOString());
        throw invalid(`time is ${wanted}, and the clock is at ${present} already. It only moves forward.`);
      });
    },
  };
}
