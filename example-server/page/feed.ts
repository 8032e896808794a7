import { onSubmit } from './actions';
import { toApiError } from './api';
import type { Connection } from './connection';
import { find, instantiate, setText } from './dom';
import { ListStatus } from './list-status';
import { Notice } from './notice';
import { dateText, duration, payloadText } from './words';

const MAX_ROWS = 50;
const FEED = 'subscription Feed($glob: String!) { feed(glob: $glob) { topic payload publishedAt scheduledFor } }';

interface TopicEvent {
  topic: string;
  payload: unknown;
  publishedAt: string;
  scheduledFor: string | null;
}

const list = find('#events');
const listStatus = new ListStatus(list, 'No events yet. Send one.');
const notice = new Notice('#feed-notice');
const filter = find<HTMLInputElement>('#filter');

let glob = filter.value;
/** The events that have been pushed out of the list by newer ones. */
let leftOut = 0;
let unsubscribe: (() => void) | undefined;

export function setUpFeed(connection: Connection): void {
  onSubmit(find('#follow'), () => {
    glob = filter.value = filter.value.trim() || '*';
    startFeed(connection);
  });
  startFeed(connection);
}

/** The feed begins with what the channel still holds, so starting it again is how this page refetches. */
export function startFeed(connection: Connection, reason = ''): void {
  unsubscribe?.();
  list.replaceChildren();
  leftOut = 0;
  listStatus.set({ state: 'read' });
  notice.say(reason, 'warning');
  const fail = (errors: unknown): void =>
    listStatus.set({ state: 'failed', error: toApiError(errors, 'The feed has failed. Apply starts it again.') });
  unsubscribe = connection.client.subscribe<{ feed: TopicEvent }>(
    { query: FEED, operationName: 'Feed', variables: { glob } },
    {
      next: ({ data, errors }) => (data ? show(data.feed, connection.state === 'catching-up') : fail(errors)),
      error: fail,
      complete: () => {},
    },
  );
}

function show({ topic, payload, publishedAt, scheduledFor }: TopicEvent, missed: boolean): void {
  const row = instantiate('#event');
  setText(find('.topic', row), topic);
  setText(find('.payload', row), payloadText(payload));
  setText(find('time', row), dateText(publishedAt));
  if (scheduledFor) {
    // Both times are by the database's clock.
    const lateMs = Math.max(0, Date.parse(publishedAt) - Date.parse(scheduledFor));
    setText(find('.late', row), `${lateMs < 1000 ? `${lateMs} ms` : duration(lateMs)} late`);
  }
  if (missed) setText(find('.missed', row), 'caught up');
  list.prepend(row);
  if (list.children.length > MAX_ROWS) {
    list.lastElementChild!.remove();
    leftOut++;
  }
  const older = leftOut === 1 ? '1 older event is' : `${leftOut.toLocaleString('en-US')} older events are`;
  listStatus.set({
    state: 'read',
    cut: leftOut > 0 ? `These are the newest ${MAX_ROWS}. ${older} left out.` : undefined,
  });
}
