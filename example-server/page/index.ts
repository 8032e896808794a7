import { saveToken } from './api';
import { Connection, type ConnectionState } from './connection';
import { find, setText } from './dom';
import { setUpExport } from './export';
import { setUpFeed, startFeed } from './feed';
import { setUpForm } from './form';
import { loadNotes, setUpNotes } from './notes';
import { followSchedules } from './schedules';

const LABELS: Record<ConnectionState, string> = {
  connecting: 'Connecting…',
  live: 'Live',
  reconnecting: 'Reconnecting…',
  'catching-up': 'Catching up…',
  offline: 'Offline',
  locked: 'Needs a token',
};

const status = find('#status');
const offline = find<HTMLInputElement>('#offline');
const unlock = find('#unlock');

const connection: Connection = new Connection({
  onState(state) {
    const hasCaughtUp = state === 'live' && status.dataset.state === 'catching-up';
    status.dataset.state = state;
    setText(status, hasCaughtUp ? 'Live, caught up' : LABELS[state]);
    find('#offline-hint').hidden = state !== 'offline';
    if (state === 'locked' || state === 'live') unlock.hidden = state === 'live';
  },
  onGap({ operationName }) {
    if (operationName === 'Feed')
      startFeed(connection, 'Some events are no longer stored, so the feed has started again.');
    if (operationName === 'NoteChanged') loadNotes(connection.client);
  },
});

offline.addEventListener('change', () => (offline.checked ? connection.goOffline() : connection.goOnline()));
unlock.addEventListener('submit', (event) => {
  event.preventDefault();
  saveToken(find<HTMLInputElement>('#token').value);
  offline.checked = false;
  connection.goOnline();
});

setUpForm();
setUpFeed(connection);
followSchedules(connection.client);
setUpExport(connection.client);
setUpNotes(connection.client);
