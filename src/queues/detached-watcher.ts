import { detach, type Observable } from '../bus/observer';
import { type Wait, Watcher } from './watcher';

/** The first wait starts a poll and a cursor, which then serve all waits. */
export class DetachedWatcher extends Watcher {
  constructor(
    private readonly observable: Observable,
    ...parts: ConstructorParameters<typeof Watcher>
  ) {
    super(...parts);
  }

  override wait(wait: Wait): Promise<unknown> {
    return detach(this.observable, () => super.wait(wait));
  }
}
