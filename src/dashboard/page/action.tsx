import { createContext, type VNode } from 'preact';
import { useContext, useLayoutEffect, useRef, useState } from 'preact/hooks';
import type { WriteName } from '../replies';
import { type Query, write } from './api';
import { Button } from './button';
import type { Children } from './parts';

const TOAST_MS = 6000;

interface Deed {
  name: WriteName;
  query: Query;
  label: string;
  /** The name of what it acts on. */
  target: string;
  /** What to say afterwards, by how many things it has changed, if the server does not put it in words. */
  outcome?: (changed: number) => string;
  /** Asked first, where there is no way back. */
  warning?: string;
  onDone?: (() => void) | undefined;
}

const Perform = createContext<((deed: Deed) => Promise<void>) | undefined>(undefined);

/** A button, for those who may write. */
export function Action(deed: Deed): VNode | null {
  const perform = useContext(Perform);
  if (!perform) return null;
  return (
    <Button label={`${deed.label} ${deed.target}`} onPress={() => perform(deed)}>
      {deed.label}
    </Button>
  );
}

/** Asks and reports for all actions, since a row may be gone by the time that its action ends. */
export function Actions({ mayWrite, children }: Children & { mayWrite: boolean }): VNode {
  const [question, setQuestion] = useState<{ deed: Deed; answer: (isSure: boolean) => void }>();
  const [toast, setToast] = useState<{ text: string; isBad: boolean }>();
  const timer = useRef<number | undefined>(undefined);

  const say = (text: string, isBad: boolean): void => {
    setToast({ text, isBad });
    clearTimeout(timer.current);
    timer.current = setTimeout(() => setToast(undefined), isBad ? 2 * TOAST_MS : TOAST_MS);
  };
  const perform = async (deed: Deed): Promise<void> => {
    if (deed.warning) {
      const isSure = await new Promise<boolean>((answer) => setQuestion({ deed, answer }));
      setQuestion(undefined);
      if (!isSure) return;
    }
    setToast(undefined);
    try {
      const { changed, outcome } = await write(deed.name, deed.query);
      if (outcome) say(outcome.message, !outcome.isAsMeant);
      else say(deed.outcome!(changed), changed === 0);
      if (changed > 0) deed.onDone?.();
    } catch (error) {
      say((error as Error).message, true);
    }
  };
  return (
    <Perform.Provider value={mayWrite ? perform : undefined}>
      {children}
      {question && <Question {...question} />}
      <div role="status" class="toasts">
        {toast && <p class={toast.isBad ? 'toast refused' : 'toast'}>{toast.text}</p>}
      </div>
    </Perform.Provider>
  );
}

function Question({ deed, answer }: { deed: Deed; answer: (isSure: boolean) => void }): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => dialog.current!.showModal(), []);
  return (
    <dialog ref={dialog} aria-labelledby="question" onClose={() => answer(dialog.current!.returnValue === 'yes')}>
      <h2 id="question">
        {deed.label} <bdi>{deed.target}</bdi>?
      </h2>
      <p>{deed.warning}</p>
      <div class="actions">
        <button onClick={() => dialog.current!.close()}>Go back</button>
        <button class="primary" onClick={() => dialog.current!.close('yes')}>
          Yes, {deed.label.toLowerCase()}
        </button>
      </div>
    </dialog>
  );
}
