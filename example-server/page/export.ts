import type { Client } from 'graphql-ws';
import { onPress, setEnabled } from './actions';
import { request, toApiError } from './api';
import { find, setText } from './dom';
import { Notice } from './notice';
import { onStatus, trouble } from './status';

const START = 'mutation { startExport { id state percent } }';
const CANCEL = 'mutation ($id: ID!) { cancelExport(id: $id) }';
const WATCH = 'subscription Export($id: ID!) { export(id: $id) { state percent } }';

const LABELS = {
  NONE: 'Not started',
  STARTING: 'Starting…',
  UNKNOWN: 'Not known',
  WAITING: 'Waiting',
  RUNNING: 'Running',
  DONE: 'Done',
  CANCELLED: 'Cancelled',
  FAILED: 'Failed',
};

interface Export {
  state: keyof typeof LABELS;
  percent: number;
}

const card = find('#export');
const start = find('#export-start');
const cancel = find('#export-cancel');
const notice = new Notice('#export-notice');
let unsubscribe: (() => void) | undefined;
let latest: Export = { state: 'NONE', percent: 0 };

export function setUpExport(client: Client): void {
  onPress(start, () => startExport(client).catch(notice.fail));
  onPress(cancel, () => cancelExport().catch(notice.fail));
  onStatus(() => show(latest));

  // The job outlives the page, so a reload follows it again.
  const id = sessionStorage.getItem('export');
  show({ state: id ? 'UNKNOWN' : 'NONE', percent: 0 });
  if (id) watch(client, id);
}

async function startExport(client: Client): Promise<void> {
  notice.clear();
  show({ state: 'STARTING', percent: 0 });
  const { startExport } = await request<{ startExport: Export & { id: string } }>(START).catch((error: unknown) => {
    forget();
    throw error;
  });
  sessionStorage.setItem('export', startExport.id);
  show(startExport);
  watch(client, startExport.id);
}

async function cancelExport(): Promise<void> {
  notice.clear();
  const { cancelExport } = await request<{ cancelExport: boolean }>(CANCEL, { id: sessionStorage.getItem('export') });
  if (cancelExport) show({ ...latest, state: 'CANCELLED' });
  else notice.say('The export had already ended, so it was not cancelled.', 'warning');
}

/** A reconnect needs no care: the first result is always the present state. */
function watch(client: Client, id: string): void {
  const fail = (errors: unknown): void => {
    forget();
    notice.fail(toApiError(errors, 'The export can no longer be followed.'));
  };
  unsubscribe?.();
  unsubscribe = client.subscribe<{ export: Export }>(
    { query: WATCH, operationName: 'Export', variables: { id } },
    { next: ({ data, errors }) => (data ? show(data.export) : fail(errors)), error: fail, complete: () => {} },
  );
}

function forget(): void {
  sessionStorage.removeItem('export');
  show({ state: 'NONE', percent: 0 });
}

function show({ state, percent }: Export): void {
  latest = { state, percent };
  const isActive = state === 'WAITING' || state === 'RUNNING' || state === 'UNKNOWN';
  // With no news of it, a job that was running may have ended.
  const shown = isActive && trouble() ? 'UNKNOWN' : state;
  card.dataset.status = shown;
  find<HTMLProgressElement>('progress', card).value = percent;
  setText(find('#export-percent'), `${percent}%`);
  setText(find('#export-state'), LABELS[shown]);
  setEnabled(start, !isActive && state !== 'STARTING');
  setEnabled(cancel, isActive);
}
