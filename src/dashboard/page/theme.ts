import { useLayoutEffect, useState } from 'preact/hooks';

export type Theme = 'light' | 'dark';

const KEY = 'graphql-mongodb-events.theme';
const prefersDark = matchMedia('(prefers-color-scheme: dark)');

const systemTheme = (): Theme => (prefersDark.matches ? 'dark' : 'light');

/** The system's theme until the other is chosen. Choosing the system's own follows it again. */
export function useTheme(): [Theme, toggle: () => void] {
  const [system, setSystem] = useState(systemTheme);
  const [chosen, setChosen] = useState(() => withStorage(() => localStorage.getItem(KEY) as Theme | null));
  const theme = chosen ?? system;
  // Not in an effect: the charts read their colours in theirs, which run first.
  document.documentElement.dataset.theme = theme;
  useLayoutEffect(() => {
    prefersDark.onchange = () => setSystem(systemTheme());
  }, []);
  const toggle = (): void => {
    const other = theme === 'dark' ? 'light' : 'dark';
    setChosen(other === system ? null : other);
    withStorage(() => (other === system ? localStorage.removeItem(KEY) : localStorage.setItem(KEY, other)));
  };
  return [theme, toggle];
}

/** A browser may forbid storage. */
function withStorage<T>(use: () => T): T | null {
  try {
    return use();
  } catch {
    return null;
  }
}
