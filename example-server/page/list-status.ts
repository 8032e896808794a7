import { find, setText } from './dom';
import { onStatus, trouble } from './status';

type Reading =
  | { state: 'loading' }
  | { state: 'failed'; error: Error }
  /** `cut` is a sentence that says what the list leaves out. */
  | { state: 'read'; cut?: string | undefined };

/** The line above a list. It tells an empty list from one that is unknown, out of date or cut. */
export class ListStatus {
  readonly #line: HTMLElement;
  #reading: Reading = { state: 'loading' };

  constructor(
    private readonly list: HTMLElement,
    private readonly emptyText: string,
    private readonly whyStale: () => string | undefined = trouble,
  ) {
    this.#line = find(`#${list.id}-status`);
    onStatus(() => this.#render());
    this.#render();
  }

  /** Call it after each change to the list's rows. */
  set(reading: Reading): void {
    this.#reading = reading;
    this.#render();
  }

  #render(): void {
    const reading = this.#reading;
    const isEmpty = this.list.children.length === 0;
    const reason = this.whyStale();
    const doubt = isEmpty ? 'This list is not known' : 'This list may be out of date';
    const sentences: (string | false | undefined)[] = [];
    if (reason) sentences.push(`${doubt}, because ${reason}.`);
    else if (reading.state === 'failed') sentences.push(`${doubt}.`, reading.error.message);
    else if (isEmpty) sentences.push(reading.state === 'loading' ? 'Loading…' : this.emptyText);
    if (reading.state === 'read') sentences.push(reading.cut);
    this.#line.dataset.tone = reason || reading.state === 'failed' ? 'warning' : 'plain';
    setText(this.#line, sentences.filter(Boolean).join(' '));
  }
}
