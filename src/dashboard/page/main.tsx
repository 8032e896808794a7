import { render, type VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import type { Pulse, Session } from '../replies';
import { Actions } from './action';
import { type RequestError, useRead } from './api';
import { ignoreRepeatedGestures } from './gestures';
import { Job } from './job';
import { Jobs } from './jobs';
import { Overview } from './overview';
import { Empty, Heading, Loaded } from './parts';
import { link, type Place, usePlace } from './place';
import { Queues } from './queues';
import { Schedule } from './schedule';
import { Schedules } from './schedules';
import { Tail } from './tail';
import { type Theme, useTheme } from './theme';

const HISTORY_MS = 10 * 60_000;

interface Section {
  title: string;
  /** The first is the one that the menu leads to. */
  views: string[];
  needs?: 'hasScheduler' | 'hasQueues';
}

const SECTIONS: Section[] = [
  { title: 'Overview', views: [''] },
  { title: 'Tail', views: ['tail'] },
  { title: 'Schedules', views: ['schedules', 'schedule'], needs: 'hasScheduler' },
  { title: 'Queues', views: ['queues'], needs: 'hasQueues' },
  { title: 'Jobs', views: ['jobs', 'job'], needs: 'hasQueues' },
];

const VIEWS = new Map(
  Object.entries({ tail: Tail, schedules: Schedules, schedule: Schedule, queues: Queues, jobs: Jobs, job: Job }),
);

function App(): VNode {
  const place = usePlace();
  const [theme, toggleTheme] = useTheme();
  const session = useRead('session', {}, 30_000);
  const { data: pulse, error } = useRead('pulse');
  const history = useHistory(pulse);
  const sections = SECTIONS.filter(({ needs }) => !needs || session.data?.[needs]);
  const section = sections.find(({ views }) => views.includes(place.view));

  // As after a page load, the keyboard and a screen reader go on from the top of what is new.
  const main = useRef<HTMLElement>(null);
  const shown = useRef(place.view + place.query.after);
  useEffect(() => {
    if (shown.current === place.view + place.query.after) return;
    shown.current = place.view + place.query.after;
    main.current!.focus({ preventScroll: true });
    scrollTo(0, 0);
  });

  return (
    <Actions mayWrite={session.data?.access === 'write'}>
      <header class="top">
        <span class="brand">
          <svg viewBox="0 0 24 24" aria-hidden="true">
            <path d="M4 13h4l2.5-6 3 10 2.5-4h4" />
          </svg>
          Events
        </span>
        <nav aria-label="Sections">
          {sections.map((each) => (
            <a key={each.title} href={link(each.views[0]!)} aria-current={each === section ? 'page' : undefined}>
              {each.title}
            </a>
          ))}
        </nav>
        <div class="actions">
          {session.data?.access === 'read' && <span class="badge">read only</span>}
          <span class={`key ${error ? 'red' : pulse ? 'green' : 'amber'}`}>
            {error ? troubleOf(error) : pulse ? 'Live' : 'Connecting'}
          </span>
          <button
            class="icon"
            onClick={toggleTheme}
            aria-label={`Use the ${theme === 'dark' ? 'light' : 'dark'} theme`}
          >
            <svg viewBox="0 0 24 24" aria-hidden="true">
              <circle cx="12" cy="12" r="8" />
              <path d="M12 4a8 8 0 0 1 0 16z" />
            </svg>
          </button>
        </div>
      </header>
      <main ref={main} tabIndex={-1} class={error && 'offline'}>
        {error && session.data && (
          <p class="banner" role="alert">
            {error.message} This page keeps trying.
          </p>
        )}
        <Loaded from={session.data ? { data: session.data } : session}>
          {(session) => (section ? <View {...{ place, session, history, theme }} /> : <Unknown />)}
        </Loaded>
      </main>
    </Actions>
  );
}

function troubleOf({ status }: RequestError): string {
  return [401, 403].includes(status) ? 'No access' : 'Offline';
}

function View({ place, ...rest }: { place: Place; session: Session; history: Pulse[]; theme: Theme }): VNode {
  const Chosen = VIEWS.get(place.view);
  return Chosen ? <Chosen place={place} /> : <Overview {...rest} />;
}

function Unknown(): VNode {
  return (
    <>
      <Heading title="Not found" />
      <Empty title="This dashboard has no such page">
        Go to the <a href={link('')}>overview</a>.
      </Empty>
    </>
  );
}

/** The tab keeps it, since each answer may come from another process. */
function useHistory(pulse: Pulse | undefined): Pulse[] {
  const [history, setHistory] = useState<Pulse[]>([]);
  useEffect(() => {
    if (!pulse) return;
    setHistory((before) => [...before.filter(({ at }) => at < pulse.at && at > pulse.at - HISTORY_MS), pulse]);
  }, [pulse?.at]);
  return history;
}

ignoreRepeatedGestures();
render(<App />, document.getElementById('app')!);
