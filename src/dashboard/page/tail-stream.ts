import { useEffect, useRef, useState } from 'preact/hooks';
import type { TailEvent, TailMessage } from '../replies';
import { request, RequestError } from './api';
import { count } from './words';

const MAX_ENTRIES = 200;
const RETRY_MS = 2000;
/** The server writes each second. */
const SILENCE_MS = 15_000;

type Content = { message: TailMessage } | { note: string };

export type Entry = Content & { id: number };

interface Stream {
  /** Newest first. */
  entries: Entry[];
  isListening: boolean;
  /** Whether older lines have made room. */
  isCut: boolean;
  error: string | undefined;
  clear: () => void;
}

let nextId = 0;

/** Follows the glob while `isOn` and the tab is visible, and connects again whenever the stream ends. */
export function useTail(glob: string, isOn: boolean): Stream {
  const [entries, setEntries] = useState<Entry[]>([]);
  const [state, setState] = useState<{ isListening: boolean; error?: string }>({ isListening: false });
  // A browser has six connections to a plain-HTTP host, and tails in hidden tabs would take them all.
  const isVisible = useVisible();
  /** Why it has stopped listening, once it has listened. */
  const interruption = useRef<string | undefined>(undefined);
  useEffect(() => {
    setEntries([]);
    interruption.current = undefined;
  }, [glob]);
  useEffect(() => {
    if (!isOn || !isVisible) {
      interruption.current &&= isOn ? 'The tab was hidden.' : 'The tail was paused.';
      return;
    }
    const stop = new AbortController();
    const add = (content: Content): void =>
      setEntries((before) => [{ ...content, id: nextId++ }, ...before.slice(0, MAX_ENTRIES - 1)]);
    const handle = (event: TailEvent): void => {
      if (event.type === 'message') add({ message: event });
      if (event.type === 'gap') add({ note: 'The server may have missed messages here.' });
      if (event.type === 'skipped') add({ note: `${count(event.count, 'more message')} came too fast to show.` });
      if (event.type === 'away') setState({ isListening: false, error: 'The server cannot reach the database.' });
      if (event.type === 'back') setState({ isListening: true });
      if (event.type !== 'listening') return;
      if (interruption.current) add({ note: `${interruption.current} What was published meanwhile is not shown.` });
      interruption.current = 'Connected again.';
      setState({ isListening: true });
    };
    const follow = async (): Promise<void> => {
      while (!stop.signal.aborted) {
        const error = await readStream(glob, stop.signal, handle).catch((thrown: unknown) => thrown);
        if (stop.signal.aborted) return;
        setState({
          isListening: false,
          error: error instanceof RequestError ? error.message : 'The stream has ended.',
        });
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      }
    };
    void follow();
    return () => {
      stop.abort();
      setState({ isListening: false });
    };
  }, [glob, isOn, isVisible]);
  const isCut = entries.length === MAX_ENTRIES;
  return { entries, isCut, isListening: state.isListening, error: state.error, clear: () => setEntries([]) };
}

function useVisible(): boolean {
  const [isVisible, setVisible] = useState(!document.hidden);
  useEffect(() => {
    const update = (): void => setVisible(!document.hidden);
    update();
    document.addEventListener('visibilitychange', update);
    return () => document.removeEventListener('visibilitychange', update);
  }, []);
  return isVisible;
}

async function readStream(glob: string, stop: AbortSignal, handle: (event: TailEvent) => void): Promise<void> {
  const connection = new AbortController();
  const abort = (): void => connection.abort();
  stop.addEventListener('abort', abort);
  let timer = setTimeout(abort, SILENCE_MS);
  try {
    const { body } = await request('tail', { glob }, { signal: connection.signal });
    const reader = body!.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = ''; ;) {
      const { done, value } = await reader.read();
      if (done || stop.aborted) return;
      clearTimeout(timer);
      timer = setTimeout(abort, SILENCE_MS);
      const lines = (rest + value).split('\n');
      rest = lines.pop()!;
      for (const line of lines) handle(JSON.parse(line) as TailEvent);
    }
  } finally {
    clearTimeout(timer);
    stop.removeEventListener('abort', abort);
    abort();
  }
}
