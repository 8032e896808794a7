import { Reporter } from '../base/reporter';
import { detach, type Observable } from './observer';

/** A loop that began before there was an observer is still in the trace of its start. Listeners must not be. */
export class DetachedReporter extends Reporter {
  constructor(
    emitter: ConstructorParameters<typeof Reporter>[0],
    private readonly observable: () => Observable,
  ) {
    super(emitter);
  }

  override call(...args: Parameters<Reporter['call']>): void {
    detach(this.observable(), () => super.call(...args));
  }
}
