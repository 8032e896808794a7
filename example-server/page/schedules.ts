import type { Client } from 'graphql-ws';
import { request } from './api';
import { find, instantiate, setText } from './dom';
import { cronInWords, duration, payloadText } from './words';

const MIN_REFRESH_MS = 200;
const SCHEDULES = `{
  schedules(first: 50) { hasNextPage nodes { key topic payload status cron everyMs timezone nextRunAt } }
}`;

interface Schedule {
  key: string;
  topic: string;
  payload: unknown;
  status: 'ACTIVE' | 'PAUSED' | 'FAILED';
  cron: string | null;
  everyMs: number | null;
  timezone: string;
  nextRunAt: string;
}

const list = find('#schedules');
const notice = find('#schedules-notice');
/** Rows are kept across refreshes, so that a button keeps the keyboard's focus. */
const rows = new Map<string, { row: HTMLElement; schedule: Schedule }>();
let state: 'fresh' | 'loading' | 'stale' = 'fresh';

export function followSchedules(client: Client): void {
  client.on('connected', () => setText(notice, ''));
  client.subscribe(
    { query: 'subscription { schedulesChanged }' },
    {
      next: () => void refreshSchedules(),
      error: () => setText(notice, 'The list has stopped following changes. Reload the page.'),
      complete: () => {},
    },
  );
}

/** One request at a time, and one more if anything changed meanwhile. */
export async function refreshSchedules(): Promise<void> {
  const running = state !== 'fresh';
  state = 'stale';
  if (running) return;
  while (state === 'stale') {
    state = 'loading';
    await request<{ schedules: { nodes: Schedule[]; hasNextPage: boolean } }>(SCHEDULES).then(({ schedules }) => {
      render(schedules.nodes);
      find('#more').hidden = !schedules.hasNextPage;
    }, report);
    await new Promise((resolve) => setTimeout(resolve, MIN_REFRESH_MS));
  }
  state = 'fresh';
}

function render(schedules: Schedule[]): void {
  const focused = document.activeElement as HTMLElement | null;
  for (const [key, { row }] of rows) {
    if (schedules.some((each) => each.key === key)) continue;
    row.remove();
    rows.delete(key);
  }
  schedules.forEach((schedule, index) => {
    const row = rows.get(schedule.key)?.row ?? createRow(schedule.key);
    rows.set(schedule.key, { row, schedule });
    fill(row, schedule);
    if (list.children[index] !== row) list.insertBefore(row, list.children[index] ?? null);
  });
  if (focused && focused !== document.activeElement) {
    (focused.isConnected ? focused : find('#upcoming')).focus({ preventScroll: true });
  }
  tick();
}

function createRow(key: string): HTMLElement {
  const row = instantiate('#schedule');
  for (const button of row.querySelectorAll('button')) {
    button.addEventListener('click', () => {
      setText(notice, '');
      request(`mutation ($key: ID!) { ${button.value}Schedule(key: $key) }`, { key }).then(refreshSchedules, report);
    });
  }
  return row;
}

function fill(row: HTMLElement, { topic, payload, status, cron, everyMs, timezone }: Schedule): void {
  const rhythm = cron ? `${cronInWords(cron)} (${timezone})` : everyMs ? `Every ${duration(everyMs)}` : 'Once';
  const system = topic.startsWith('system.');
  row.dataset.status = status;
  setText(find('.topic', row), topic);
  setText(find('.payload', row), payloadText(payload));
  setText(find('.rhythm', row), system ? `${rhythm}, for a queue worker` : rhythm);
  find('.actions', row).hidden = system;
  find('.actions', row).ariaLabel = `Schedule for ${topic}`;
  const toggle = find<HTMLButtonElement>('.toggle', row);
  toggle.value = status === 'ACTIVE' ? 'pause' : 'resume';
  setText(toggle, status === 'ACTIVE' ? 'Pause' : 'Resume');
}

function tick(): void {
  for (const { row, schedule } of rows.values()) {
    const leftMs = Date.parse(schedule.nextRunAt) - Date.now();
    const countdown = leftMs > 0 ? `in ${duration(leftMs)}` : 'due';
    setText(find('.countdown', row), schedule.status === 'ACTIVE' ? countdown : schedule.status.toLowerCase());
  }
}

function report(error: Error): void {
  setText(notice, error.message);
}

setInterval(tick, 250);
