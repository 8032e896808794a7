import { saveToken } from './api';
import { Connection, type ConnectionState } from './connection';
import { find, setText } from './dom';
import { followEvents } from './feed';
import { setUpForm } from './form';
import { followSchedules } from './schedules';

const LABELS: Record<ConnectionState, string> = {
  connecting: 'Connecting…',
  live: 'Live',
  reconnecting: 'Reconnecting…',
  offline: 'Offline',
  locked: 'Needs a token',
};

const status = find('#status');
const offline = find<HTMLInputElement>('#offline');
const unlock = find('#unlock');

const connection: Connection = new Connection({
  onState(state) {
    status.dataset.state = state;
    setText(status, LABELS[state]);
    find('#offline-hint').hidden = state !== 'offline';
    if (state === 'locked' || state === 'live') unlock.hidden = state === 'live';
  },
  onOpen(client) {
    followEvents(client);
    followSchedules(client, () => connection.reopenSoon());
  },
});

offline.addEventListener('change', () => (offline.checked ? connection.close() : connection.open()));
unlock.addEventListener('submit', (event) => {
  event.preventDefault();
  saveToken(find<HTMLInputElement>('#token').value);
  offline.checked = false;
  connection.open();
});

setUpForm();
connection.open();
