import { find, setText } from './dom';
import { type CronDescription, dateText, duration, exactDuration, payloadText } from './words';

/** A schedule that is due for longer than this is overdue. The list itself can be a few seconds old. */
const OVERDUE_MS = 10_000;

export interface Schedule {
  key: string;
  topic: string;
  payload: unknown;
  status: 'ACTIVE' | 'PAUSED' | 'FAILED';
  cron: string | null;
  everyMs: number | null;
  timezone: string;
  nextRunAt: string;
  description: CronDescription | null;
}

export function fillRow(row: HTMLElement, schedule: Schedule, isAllPaused: boolean): void {
  const { topic, payload, status, cron, nextRunAt, description } = schedule;
  const isSystem = topic.startsWith('system.');
  row.dataset.status = status === 'ACTIVE' && isAllPaused ? 'HELD' : status;
  setText(find('.topic', row), topic);
  setText(find('.payload', row), payloadText(payload));
  setText(find('.rhythm', row), rhythmOf(schedule) + (isSystem ? ', for a queue worker' : ''));
  setText(find('.cron', row), cron ?? '');
  setText(find('.next', row), status === 'ACTIVE' && !isAllPaused ? `Next: ${dateText(nextRunAt)}` : '');
  const failure = status === 'FAILED' ? ['It could not be published. The dashboard says why.'] : [];
  setText(find('.doubts', row), [...failure, ...(description?.warnings ?? [])].join(' '));
  find('.actions', row).hidden = isSystem;
  find('.actions', row).ariaLabel = `Schedule for ${topic}`;
  const toggle = find<HTMLButtonElement>('.toggle', row);
  toggle.value = status === 'ACTIVE' ? 'PAUSE' : 'RESUME';
  setText(toggle, status === 'ACTIVE' ? 'Pause' : 'Resume');
}

function rhythmOf({ cron, everyMs, timezone, description }: Schedule): string {
  if (!cron) return everyMs ? `Every ${exactDuration(everyMs)}` : 'Once';
  return `${description?.words ?? 'On a cron'} (${timezone})`;
}

export function showCountdown(
  row: HTMLElement,
  { status, nextRunAt }: Schedule,
  now: number,
  isAllPaused: boolean,
): void {
  const leftMs = Date.parse(nextRunAt) - now;
  const countdown =
    leftMs > 0 ? `in ${duration(leftMs)}` : -leftMs < OVERDUE_MS ? 'due' : `${duration(-leftMs)} overdue`;
  setText(find('.countdown', row), status !== 'ACTIVE' ? status.toLowerCase() : isAllPaused ? 'all paused' : countdown);
}
