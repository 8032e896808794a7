// One gesture is one action. Every button and form of the page is wired through this file.
import { ignoreRepeatedGestures } from '../../src/dashboard/page/gestures';
import { find } from './dom';

/** About the time that a person needs to notice that the page has changed. */
const REACTION_MS = 500;

type Action = () => unknown;

/** The button ignores presses until the action has settled. The action reports its own errors. */
export function onPress(button: HTMLElement, action: Action): void {
  button.addEventListener('click', () => void run(button, action));
}

export function onSubmit(form: HTMLElement, action: Action): void {
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    void run(find('button', form), action);
  });
}

/** A button that is `disabled` would lose the keyboard's focus. */
export function setEnabled(button: HTMLElement, isEnabled: boolean): void {
  button.toggleAttribute('data-disabled', !isEnabled);
  showAvailability(button);
}

function showAvailability(button: HTMLElement): void {
  button.ariaDisabled = String(button.ariaBusy === 'true' || button.hasAttribute('data-disabled'));
}

async function run(button: HTMLElement, action: Action): Promise<void> {
  if (button.ariaDisabled === 'true') return;
  button.ariaBusy = 'true';
  showAvailability(button);
  try {
    await action();
  } finally {
    button.ariaBusy = null;
    showAvailability(button);
  }
}

/**
 * Drops the presses that nobody meant: the rest of a double click, the repeats of a held key, and a click on a button
 * that has only just moved under the pointer in place of another.
 */
export function ignoreStrayPresses(): void {
  ignoreRepeatedGestures();
  let pointer: { x: number; y: number; button: Element | null; replacedAt: number } | undefined;
  const buttonAt = (x: number, y: number): Element | null => document.elementFromPoint(x, y)?.closest('button') ?? null;

  addEventListener('pointermove', ({ clientX: x, clientY: y }) => {
    const button = buttonAt(x, y);
    pointer = { x, y, button, replacedAt: pointer?.button === button ? pointer.replacedAt : -Infinity };
  });
  new MutationObserver(() => {
    if (!pointer?.button) return;
    const button = buttonAt(pointer.x, pointer.y);
    if (button && button !== pointer.button) pointer = { ...pointer, button, replacedAt: performance.now() };
  }).observe(document.body, { subtree: true, childList: true, attributeFilter: ['hidden'] });

  const dropIfReplaced = (event: MouseEvent): void => {
    // A press by the keyboard has a detail of 0.
    if (event.detail === 0 || !pointer?.button?.contains(event.target as Node)) return;
    if (performance.now() - pointer.replacedAt >= REACTION_MS) return;
    event.preventDefault();
    event.stopPropagation();
  };
  addEventListener('click', dropIfReplaced, true);
}
