import type { Channel } from './channel';
import { RestoreDetector } from './restore-detector';
import type { Attempt, Entry, Follower, Position, Sink } from './transport';

/** Follows a channel from now on. It is made before the channel is open, and so before its transport is known. */
export class LiveFollower implements Follower {
  readonly restores: RestoreDetector;
  #follower: Follower | undefined;

  constructor(private readonly channel: Channel) {
    this.restores = new RestoreDetector(channel);
  }

  get position(): Position | undefined {
    return this.#follower?.position;
  }

  get recentIds(): readonly string[] | undefined {
    return this.#follower?.recentIds;
  }

  start(attempt: Attempt): Promise<void> {
    this.restores.start(this.channel.database.clock.now());
    return (this.#follower ??= this.channel.transport.follow('now')).start(attempt);
  }

  read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    return this.#follower!.read(attempt, sink, listening);
  }

  hasRead(entry: Entry): boolean {
    return this.#follower?.hasRead(entry) ?? false;
  }
}
