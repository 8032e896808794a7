import { useEffect, useState } from 'preact/hooks';
import type { JobPage } from '../replies';
import { type Query, type Reading, useRead } from './api';

/** So many requests follow each other by themselves while a search has found nothing. */
const MAX_EMPTY_PAGES = 20;
const SEARCH_AGAIN_MS = 60_000;

/** With two filters, the server looks through a bounded number of jobs at a time. This goes on until it finds some. */
export function useJobs(query: Query): Reading<JobPage> {
  const key = JSON.stringify(query);
  const start = { key, after: query.after, pages: 0, searched: 0 };
  const [last, setLast] = useState(start);
  const passed = last.key === key ? last : start;
  const reading = useRead('jobs', { ...query, after: passed.after });
  const { data } = reading;
  const searched = passed.searched + (data?.searched ?? 0);
  const next = data?.rows.length === 0 && passed.pages < MAX_EMPTY_PAGES ? data.next : null;
  useEffect(() => {
    if (next !== null) setLast({ key, after: next, pages: passed.pages + 1, searched });
  }, [key, next]);
  // The jobs that were passed over are read again once in a while, since some of them may match by now.
  useEffect(() => {
    const timer = passed.pages > 0 ? setTimeout(() => setLast(start), SEARCH_AGAIN_MS) : undefined;
    return () => clearTimeout(timer);
  }, [key, passed.pages]);
  if (next !== null) return {};
  return data?.searched ? { ...reading, data: { ...data, searched } } : reading;
}
