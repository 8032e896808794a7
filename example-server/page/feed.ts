import type { Client } from 'graphql-ws';
import type { GraphQLFailure } from './api';
import { find, instantiate, setText } from './dom';
import { duration, payloadText } from './words';

const MAX_ROWS = 50;
const RESTART_MS = 1000;
const EVENTS = `subscription ($topic: String!, $after: String) {
  topicEvents(topic: $topic, pattern: true, after: $after) { topic payload cursor publishedAt scheduledFor }
}`;

interface TopicEvent {
  topic: string;
  payload: unknown;
  cursor: string;
  publishedAt: string;
  scheduledFor: string | null;
}

const list = find('#events');
const notice = find('#feed-notice');
const filter = find<HTMLInputElement>('#filter');

let client: Client | undefined;
let unsubscribe: (() => void) | undefined;
let topic = filter.value;
/** The feed starts with what the channel still holds, and from then on resumes after the last event that it has had. */
let cursor = 'earliest';

export function followEvents(next: Client): void {
  const resumedAt = client ? Date.now() : 0;
  client = next;
  subscribe(resumedAt);
}

function subscribe(resumedAt = 0): void {
  unsubscribe?.();
  unsubscribe = client?.subscribe<{ topicEvents: TopicEvent }>(
    { query: EVENTS, variables: { topic, after: cursor } },
    {
      next: ({ data, errors }) => {
        if (!data) return fail(errors?.[0]);
        cursor = data.topicEvents.cursor;
        show(data.topicEvents, Date.parse(data.topicEvents.publishedAt) < resumedAt);
      },
      // Anything but a list of errors is the socket closing, which the connection deals with.
      error: (errors) => Array.isArray(errors) && fail(errors[0] as GraphQLFailure),
      complete: () => {},
    },
  );
}

function fail(error: GraphQLFailure | undefined): void {
  const code = error?.extensions?.code;
  const foreignCursor = error?.extensions?.argument === 'after';
  if (code === 'CURSOR_EXPIRED' || code === 'MESSAGES_LOST' || foreignCursor) {
    restart('Some events are no longer stored, so the feed has started again.');
  } else if (code === 'BAD_USER_INPUT' || code === 'FORBIDDEN') {
    return setText(notice, error!.message);
  }
  const failed = unsubscribe;
  setTimeout(() => unsubscribe === failed && subscribe(), RESTART_MS);
}

function restart(reason: string): void {
  cursor = 'earliest';
  list.replaceChildren();
  setText(notice, reason);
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

find('#follow').addEventListener('submit', (event) => {
  event.preventDefault();
  topic = filter.value ||= '*';
  restart('');
  subscribe();
});
