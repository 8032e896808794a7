import type { Client } from 'graphql-ws';
import { onPress } from './actions';
import { request } from './api';
import { find, instantiate } from './dom';
import { ListStatus } from './list-status';
import { clearOutageErrors, Notice } from './notice';
import { fillRow, type Schedule, showCountdown } from './schedule-row';
import { poll, status, trouble } from './status';

const MAX_ROWS = 50;
const MIN_REFRESH_MS = 200;
const SCHEDULES = `{
  schedules(first: ${MAX_ROWS}) {
    hasNextPage
    nodes { key topic payload status cron everyMs timezone nextRunAt description { words warnings } }
  }
  scheduler { now isPaused }
}`;
const CHANGE = `mutation ($key: ID!, $action: ScheduleAction!) {
  changeSchedule(key: $key, action: $action) { done message }
}`;

interface Answer {
  schedules: { nodes: Schedule[]; hasNextPage: boolean };
  scheduler: { now: string; isPaused: boolean };
}

const list = find('#schedules');
// This list is read over HTTP, which "Go offline" leaves alone.
const listStatus = new ListStatus(list, 'Nothing is scheduled.', () =>
  status() === 'offline' ? undefined : trouble(),
);
const notice = new Notice('#schedules-notice');
/** Rows are kept across refreshes, so that a button keeps the keyboard's focus. */
const rows = new Map<string, { row: HTMLElement; schedule: Schedule }>();
/** The database's time less `performance.now()`. The browser's own date may be wrong. */
let clockOffset = 0;
let isAllPaused = false;
/** What the notice is about. It goes when that schedule, or the scheduler, is paused or resumed from elsewhere. */
let noticed: { key: string; state: string } | undefined;
let lastRead: Promise<unknown> = Promise.resolve();
let nextRead: Promise<void> | undefined;

export function followSchedules(client: Client): void {
  // The example's servers announce their own changes. Those of any other program are found by the poll.
  client.subscribe(
    { query: 'subscription { schedulesChanged }' },
    { next: () => void refreshSchedules(), error() {}, complete() {} },
  );
  poll(async () => !['locked', 'no-database'].includes(status()) && refreshSchedules());
  setInterval(tick, 250);
}

/** Resolves when the list shows a read that began after this call. There is one request at a time. */
export function refreshSchedules(): Promise<void> {
  if (nextRead) return nextRead;
  const read = (nextRead = lastRead.then(() => {
    nextRead = undefined;
    return request<Answer>(SCHEDULES).then(render, (error: Error) => listStatus.set({ state: 'failed', error }));
  }));
  lastRead = read.then(() => new Promise((resolve) => setTimeout(resolve, MIN_REFRESH_MS)));
  return read;
}

function render({ schedules: { nodes, hasNextPage }, scheduler }: Answer): void {
  clockOffset = Date.parse(scheduler.now) - performance.now();
  isAllPaused = scheduler.isPaused;
  find('#all-paused').hidden = !isAllPaused;
  clearOutageErrors();

  const focused = document.activeElement as HTMLElement | null;
  for (const [key, { row }] of rows) {
    if (nodes.some((each) => each.key === key)) continue;
    row.remove();
    rows.delete(key);
  }
  nodes.forEach((schedule, index) => {
    const row = rows.get(schedule.key)?.row ?? createRow(schedule.key);
    rows.set(schedule.key, { row, schedule });
    fillRow(row, schedule, isAllPaused);
    if (list.children[index] !== row) list.insertBefore(row, list.children[index] ?? null);
  });
  if (focused && focused !== document.activeElement) {
    (focused.isConnected ? focused : find('#upcoming')).focus({ preventScroll: true });
  }
  const cut = hasNextPage ? `These are the next ${nodes.length}. Later schedules are left out.` : undefined;
  listStatus.set({ state: 'read', cut });
  if (noticed && noticed.state !== stateOf(noticed.key)) {
    noticed = undefined;
    notice.clear();
  }
  tick();
}

function stateOf(key: string): string {
  return `${rows.get(key)?.schedule.status} ${isAllPaused}`;
}

function createRow(key: string): HTMLElement {
  const row = instantiate('#schedule');
  for (const button of row.querySelectorAll('button'))
    onPress(button, () => change(key, button.value).catch(notice.fail));
  return row;
}

async function change(key: string, action: string): Promise<void> {
  type Outcome = { changeSchedule: { done: boolean; message: string } };
  const { topic } = rows.get(key)!.schedule;
  noticed = undefined;
  const { done, message } = (await request<Outcome>(CHANGE, { key, action })).changeSchedule;
  // The button stays busy until its row is current, or a second press would repeat the action.
  await refreshSchedules();
  notice.say(`${topic}: ${message}`, done ? 'plain' : 'warning');
  noticed = { key, state: stateOf(key) };
}

function tick(): void {
  const now = performance.now() + clockOffset;
  for (const { row, schedule } of rows.values()) showCountdown(row, schedule, now, isAllPaused);
}
