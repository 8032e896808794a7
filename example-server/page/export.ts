import type { Client } from 'graphql-ws';
import { type GraphQLFailure, request } from './api';
import { find, setText } from './dom';

const START = 'mutation { startExport { id state percent } }';
const CANCEL = 'mutation ($id: ID!) { cancelExport(id: $id) }';
const WATCH = 'subscription Export($id: ID!) { export(id: $id) { state percent } }';

const LABELS = {
  NONE: 'Not started',
  STARTING: 'Starting…',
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
const notice = find('#export-notice');

export function setUpExport(client: Client): void {
  onPress(start, async () => {
    show({ state: 'STARTING', percent: 0 });
    const { startExport } = await request<{ startExport: Export & { id: string } }>(START).catch((error: unknown) => {
      forget();
      throw error;
    });
    sessionStorage.setItem('export', startExport.id);
    show(startExport);
    watch(client, startExport.id);
  });
  onPress(cancel, () => request(CANCEL, { id: sessionStorage.getItem('export') }));

  // The job outlives the page, so a reload follows it again.
  const id = sessionStorage.getItem('export');
  show({ state: id ? 'STARTING' : 'NONE', percent: 0 });
  if (id) watch(client, id);
}

function onPress(button: HTMLElement, action: () => Promise<unknown>): void {
  button.addEventListener('click', () => {
    if (button.ariaDisabled === 'true') return;
    setText(notice, '');
    action().catch((error: Error) => setText(notice, error.message));
  });
}

/** A reconnect needs no care: the first result is always the present state. */
function watch(client: Client, id: string): void {
  const fail = (errors: unknown): void => {
    forget();
    setText(notice, (errors as GraphQLFailure[])[0]?.message ?? 'The export can no longer be followed.');
  };
  client.subscribe<{ export: Export }>(
    { query: WATCH, operationName: 'Export', variables: { id } },
    { next: ({ data, errors }) => (data ? show(data.export) : fail(errors)), error: fail, complete: () => {} },
  );
}

function forget(): void {
  sessionStorage.removeItem('export');
  show({ state: 'NONE', percent: 0 });
}

function show({ state, percent }: Export): void {
  const isActive = state === 'WAITING' || state === 'RUNNING';
  card.dataset.status = state;
  find<HTMLProgressElement>('progress', card).value = percent;
  setText(find('#export-percent'), `${percent}%`);
  setText(find('#export-state'), LABELS[state]);
  // A button that is `disabled` would lose the keyboard's focus.
  start.ariaDisabled = String(isActive || state === 'STARTING');
  cancel.ariaDisabled = String(!isActive);
}
