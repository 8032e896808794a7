import type { ComponentChildren, VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';

interface ButtonProps {
  /** It must not reject. */
  onPress: () => Promise<unknown>;
  label?: string;
  children: ComponentChildren;
}

/** For each button that asks the server for something. It takes no other press until the answer has come. */
export function Button({ onPress, label, children }: ButtonProps): VNode {
  const [isBusy, setBusy] = useState(false);
  // The state changes only with the next render, and a second press may come before that.
  const isPressed = useRef(false);
  const click = (): void => {
    if (isPressed.current) return;
    setBusy((isPressed.current = true));
    void onPress().finally(() => setBusy((isPressed.current = false)));
  };
  // Not `disabled`, which would take the focus away.
  return (
    <button aria-label={label} aria-disabled={isBusy} onClick={click}>
      {children}
    </button>
  );
}
