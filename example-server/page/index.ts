import { ignoreStrayPresses, onSubmit } from './actions';
import { Connection } from './connection';
import { find, setText } from './dom';
import { setUpExport } from './export';
import { setUpFeed, startFeed } from './feed';
import { setUpForm } from './form';
import { loadNotes, setUpNotes } from './notes';
import { followSchedules } from './schedules';
import { onStatus, setSocketState, type Status, status, watchHealth } from './status';
import { flawOf, hasToken, REFUSED, saveToken } from './token';

const LABELS: Record<Status, string> = {
  connecting: 'Connecting…',
  live: 'Live',
  reconnecting: 'Reconnecting…',
  'catching-up': 'Catching up…',
  offline: 'Offline',
  locked: 'Needs a token',
  'no-database': 'Database down',
};

const badge = find('#status');
const offline = find<HTMLInputElement>('#offline');
const unlock = find('#unlock');
const tokenError = find('#token-error');

const connection: Connection = new Connection({
  onState: setSocketState,
  onGap({ operationName }) {
    if (operationName === 'Feed')
      startFeed(connection, 'Some events are no longer stored, so the feed has started again.');
    if (operationName === 'NoteChanged') loadNotes(connection.client);
  },
});
connection.client.on('connected', () => (unlock.hidden = true));

onStatus(() => {
  const state = status();
  const hasCaughtUp = state === 'live' && badge.dataset.state === 'catching-up';
  badge.dataset.state = state;
  setText(badge, hasCaughtUp ? 'Live, caught up' : LABELS[state]);
  find('#offline-hint').hidden = state !== 'offline';
  if (state !== 'locked') return;
  unlock.hidden = false;
  setText(tokenError, hasToken() ? REFUSED : '');
});

offline.addEventListener('change', () => (offline.checked ? connection.goOffline() : connection.goOnline()));
unlock.addEventListener('input', () => setText(tokenError, ''));
onSubmit(unlock, () => {
  const token = find<HTMLInputElement>('#token').value;
  const flaw = flawOf(token);
  setText(tokenError, flaw ?? '');
  if (flaw) return;
  saveToken(token);
  offline.checked = false;
  connection.goOnline();
});

ignoreStrayPresses();
watchHealth();
setUpForm();
setUpFeed(connection);
followSchedules(connection.client);
setUpExport(connection.client);
setUpNotes(connection.client);
