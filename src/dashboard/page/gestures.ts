const CONTROLS = 'button, a, input[type=submit]';

/**
 * Makes one gesture one action. By the second click of a double click, the first may have turned "Pause" into "Resume",
 * or moved another row's button under the pointer. A key that is held down repeats in the same way.
 */
export function ignoreRepeatedGestures(): void {
  const drop = (event: Event, controls: string): void => {
    if (!(event.target instanceof Element) || !event.target.closest(controls)) return;
    event.preventDefault();
    event.stopImmediatePropagation();
  };
  addEventListener('click', (event) => event.detail > 1 && drop(event, CONTROLS), true);
  addEventListener(
    'keydown',
    (event) => event.repeat && event.key === 'Enter' && drop(event, `${CONTROLS}, input`),
    true,
  );
}
