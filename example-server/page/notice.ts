import { ApiError } from './api';
import { find, setText } from './dom';

/** An error stays at least so long, so that it can be read even if its cause was gone at once. */
const MIN_SHOWN_MS = 3000;

/** The notices that show an error of an outage, and since when. */
const outages = new Map<Notice, number>();

/** A line of a card that says how the last action went. */
export class Notice {
  readonly #element: HTMLElement;

  constructor(selector: string) {
    this.#element = find(selector);
  }

  say(text: string, tone: 'plain' | 'warning' | 'error' = 'plain'): void {
    outages.delete(this);
    this.#element.dataset.tone = tone;
    setText(this.#element, text);
  }

  clear(): void {
    this.say('');
  }

  readonly fail = (error: Error): void => {
    this.say(error.message, 'error');
    if (error instanceof ApiError && error.isOutage) outages.set(this, performance.now());
  };
}

/** Call it whenever a request has shown that the server, the token and the database all work. */
export function clearOutageErrors(): void {
  for (const [notice, since] of outages) if (performance.now() - since >= MIN_SHOWN_MS) notice.clear();
}
