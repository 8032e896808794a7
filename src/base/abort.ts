const listening = new WeakMap<AbortSignal, { callbacks: Set<() => void>; listener: () => void }>();

/**
 * Calls back when the signal aborts, and returns a function that cancels that. All callbacks of a signal share one
 * listener, because Node takes linear time to add or remove a listener and warns at more than ten.
 */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  let entry = listening.get(signal);
  if (!entry) {
    const all = new Set<() => void>();
    listening.set(signal, (entry = { callbacks: all, listener: () => all.forEach((each) => each()) }));
  }
  const { callbacks, listener } = entry;
  if (callbacks.size === 0) signal.addEventListener('abort', listener);
  callbacks.add(callback);
  return () => {
    if (callbacks.delete(callback) && callbacks.size === 0) signal.removeEventListener('abort', listener);
  };
}
