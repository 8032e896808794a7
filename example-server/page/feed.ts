import type { GraphQLFailure } from './api';
import type { Connection } from './connection';
import { find, instantiate, setText } from './dom';
import { duration, payloadText } from './words';

const MAX_ROWS = 50;
const FEED = 'subscription Feed($glob: String!) { feed(glob: $glob) { topic payload publishedAt scheduledFor } }';

interface TopicEvent {
  topic: string;
  payload: unknown;
  publishedAt: string;
  scheduledFor: string | null;
}

const list = find('#events');
const notice = find('#feed-notice');
const filter = find<HTMLInputElement>('#filter');

let glob = filter.value;
let unsubscribe: (() => void) | undefined;

export function setUpFeed(connection: Connection): void {
  find('#follow').addEventListener('submit', (event) => {
    event.preventDefault();
    glob = filter.value ||= '*';
    startFeed(connection);
  });
  startFeed(connection);
}

/** The feed begins with what the channel still holds, so starting it again is how this page refetches. */
export function startFeed(connection: Connection, reason = ''): void {
  unsubscribe?.();
  list.replaceChildren();
  setText(notice, reason);
  const fail = (errors: unknown): void =>
    setText(notice, (errors as GraphQLFailure[])[0]?.message ?? 'The feed has failed.');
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
  setText(find('time', row), new Date(publishedAt).toLocaleTimeString([], { hourCycle: 'h23' }));
  if (scheduledFor) {
    // Both times are by the database's clock.
    const lateMs = Math.max(0, Date.parse(publishedAt) - Date.parse(scheduledFor));
    setText(find('.late', row), `${lateMs < 1000 ? `${lateMs} ms` : duration(lateMs)} late`);
  }
  if (missed) setText(find('.missed', row), 'caught up');
  list.prepend(row);
  list.children[MAX_ROWS]?.remove();
}
