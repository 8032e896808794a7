// The place is in the fragment, so that links and the Back button work wherever the page is mounted.
import { useEffect, useState } from 'preact/hooks';
import type { Query } from './api';

export interface Place {
  view: string;
  query: Query;
}

export function link(view: string, query: Query = {}): string {
  const params = new URLSearchParams(Object.entries(query).filter(([, value]) => value) as string[][]).toString();
  return `#/${view}${params && `?${params}`}`;
}

export function go(view: string, query?: Query): void {
  location.hash = link(view, query);
}

export function usePlace(): Place {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => {
    const update = (): void => setHash(location.hash);
    update();
    addEventListener('hashchange', update);
    return () => removeEventListener('hashchange', update);
  }, []);
  const [, view = '', query] = /^#\/([^?]*)(.*)$/s.exec(hash) ?? [];
  return { view, query: Object.fromEntries(new URLSearchParams(query)) };
}
