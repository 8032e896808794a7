import { toError } from '../../base/errors';
import { setImmediate } from '../../base/timers';

/** Defers steps to a later turn of the event loop and counts them, so that `settle` knows when none is left. */
export class Turns {
  begun = 0;
  pending = 0;

  run<T>(step: () => T): Promise<T> {
    this.begun++;
    this.pending++;
    return new Promise((resolve, reject) => {
      setImmediate(() => {
        this.pending--;
        try {
          resolve(step());
        } catch (error) {
          reject(toError(error));
        }
      });
    });
  }
}
