import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { Shown } from '../replies';
import { readAgain, type Reading, recount } from './api';
import { Button } from './button';
import { now } from './clock';
import { go, link, type Place } from './place';
import { dateAndTime, fullTime, number, relative } from './words';

const NOTABLE_AGE_MS = 10_000;

export interface Children {
  children?: ComponentChildren;
}

export function Heading({ title, above, children }: Children & { title: string; above?: VNode }): VNode {
  useEffect(() => void (document.title = `${title} · Events`), [title]);
  return (
    <div class="heading">
      <div>
        {above}
        <h1>{title}</h1>
      </div>
      <div class="actions">{children}</div>
    </div>
  );
}

export function Card({ title, aside, children }: Children & { title?: string; aside?: ComponentChildren }): VNode {
  return (
    <section class="card" aria-label={title}>
      {title && (
        <header>
          <h2>{title}</h2>
          <span class="muted">{aside}</span>
        </header>
      )}
      {children}
    </section>
  );
}

export function Empty({ title, children }: Children & { title: string }): VNode {
  return (
    <div class="empty">
      <strong>{title}</strong>
      <p>{children}</p>
    </div>
  );
}

/** An earlier answer stays through an error, with a note. An empty one does not, since it would say that there is nothing. */
export function Loaded<T extends object>({
  from,
  children,
}: {
  from: Reading<T>;
  children: (data: T) => ComponentChildren;
}): VNode {
  const { data, error } = from;
  const isEmpty = Object.values(data ?? {}).every((part) => !Array.isArray(part) || part.length === 0);
  const isList = data !== undefined && ('rows' in data || 'problems' in data);
  if (data !== undefined && !(error && isList && isEmpty)) {
    return (
      <>
        {error && <p class="stale">Out of date. {error.message}</p>}
        {children(data)}
      </>
    );
  }
  if (!error) return <p class="empty loading">Loading…</p>;
  if (error.status === 404) return <Empty title="Not found">{error.message}</Empty>;
  return (
    <div class="empty">
      <strong class="bad">This could not be loaded</strong>
      <p>{error.message}</p>
      <Button onPress={readAgain}>Try again</Button>
    </div>
  );
}

export function Badge({ children }: { children: string }): VNode {
  return <span class={`badge ${children}`}>{children}</span>;
}

export function Time({ at }: { at: number }): VNode {
  return (
    <time dateTime={new Date(at).toISOString()} title={fullTime(at)}>
      {relative(at)}
    </time>
  );
}

/** For where there is room, and no pointer may be there to show a title. */
export function DateTime({ at }: { at: number }): VNode {
  return (
    <>
      <Time at={at} />
      <small>{dateAndTime(at)}</small>
    </>
  );
}

export function isOld(at: number): boolean {
  return now() - at >= NOTABLE_AGE_MS;
}

/** Large totals are counted seldom, and must not pass for live ones. */
export function Counted({ at }: { at: number | undefined }): VNode | null {
  if (at === undefined || !isOld(at)) return null;
  return (
    <span class="muted counted">
      Counted <Time at={at} /> <Button onPress={recount}>Count again</Button>
    </span>
  );
}

export function Code({ text, isCut }: Shown): VNode {
  return (
    <>
      <pre tabIndex={0}>{text}</pre>
      {isCut && <p class="note">Cut after {number(text.length)} characters.</p>}
    </>
  );
}

/** Leaves out those that have no value. */
export function Facts({ of }: { of: Record<string, ComponentChildren> }): VNode {
  return (
    <dl>
      {Object.entries(of)
        .filter(([, value]) => value !== undefined)
        .map(([name, value]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </div>
        ))}
    </dl>
  );
}

interface TabsProps<Choice extends string> {
  place: Place;
  field: string;
  choices: readonly Choice[];
  counts: Record<Choice, number> | undefined;
}

export function Tabs<Choice extends string>({ place, field, choices, counts }: TabsProps<Choice>): VNode {
  return (
    <nav class="tabs" aria-label={`Filter by ${field}`}>
      {[undefined, ...choices].map((choice) => (
        <a
          href={link(place.view, { ...place.query, after: undefined, [field]: choice })}
          aria-current={place.query[field] === choice ? 'true' : undefined}
        >
          {choice ?? 'all'} {choice && counts && <span>{number(counts[choice])}</span>}
        </a>
      ))}
    </nav>
  );
}

interface SearchProps {
  place: Place;
  field?: string;
  label: string;
  button?: string;
  /** For text that the server does not try both with and without its outer spaces. */
  trims?: boolean;
}

export function Search(props: SearchProps): VNode {
  const { place, field = 'search', label, button = 'Find' } = props;
  const given = place.query[field] ?? '';
  const [draft, setDraft] = useState({ given, text: given });
  const text = draft.given === given ? draft.text : given;
  const submit = (event: Event): void => {
    event.preventDefault();
    const value = props.trims ? text.trim() : text;
    setDraft({ given: value, text: value });
    go(place.view, { ...place.query, after: undefined, [field]: value });
  };
  return (
    <form role="search" onSubmit={submit}>
      <input
        type="search"
        aria-label={label}
        placeholder={label}
        autocapitalize="off"
        spellcheck={false}
        value={text}
        onInput={({ currentTarget }) => setDraft({ given, text: currentTarget.value })}
      />
      <button>{button}</button>
    </form>
  );
}

export function Pager({ place, next, children }: Children & { place: Place; next: string | null }): VNode | null {
  if (next === null && !place.query.after) return null;
  const to = (after?: string): string => link(place.view, { ...place.query, after });
  return (
    <nav class="pager" aria-label="Pages">
      <span class="muted">{children}</span>
      {place.query.after && <a href={to()}>First page</a>}
      {next !== null && <a href={to(next)}>Next page</a>}
    </nav>
  );
}
