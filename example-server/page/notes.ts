import type { Client } from 'graphql-ws';
import { type GraphQLFailure, request } from './api';
import { find, instantiate, setText } from './dom';

const MAX_ROWS = 50;
const RETRY_MS = 1000;
const LIST = 'query Notes { notes { position items { id text } } }';
const FOLLOW = 'subscription NoteChanged($after: String) { noteChanged(after: $after) { id note { id text } } }';
const ADD = 'mutation ($text: String!) { addNote(text: $text) }';
const REMOVE = 'mutation ($id: ID!) { removeNote(id: $id) }';

interface Note {
  id: string;
  text: string;
}

const list = find('#notes');
const form = find('#note-form');
const input = find<HTMLInputElement>('#note-text');
const notice = find('#notes-notice');
const rows = new Map<string, HTMLElement>();
let unsubscribe: (() => void) | undefined;

export function setUpNotes(client: Client): void {
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    act(find('button', form), () => request(ADD, { text: input.value }).then(() => (input.value = '')));
  });
  loadNotes(client);
}

/** Reads the list, and then follows the changes from where it was read. Over the socket, the query waits out an outage. */
export function loadNotes(client: Client): void {
  const retry = (errors: unknown): void => {
    setText(notice, (errors as GraphQLFailure[])[0]?.message ?? 'The notes cannot be read.');
    setTimeout(() => loadNotes(client), RETRY_MS);
  };
  const follow = (after: string): (() => void) =>
    client.subscribe<{ noteChanged: { id: string | null; note: Note | null } }>(
      { query: FOLLOW, operationName: 'NoteChanged', variables: { after } },
      {
        next({ data, errors }) {
          if (!data) return retry(errors);
          const { id, note } = data.noteChanged;
          if (id === null) loadNotes(client);
          else if (note) show(note);
          else remove(id);
        },
        ...{ error: retry, complete() {} },
      },
    );

  unsubscribe?.();
  unsubscribe = client.subscribe<{ notes: { position: string; items: Note[] } | null }>(
    { query: LIST, operationName: 'Notes' },
    {
      next({ data, errors }) {
        if (errors || !data) return retry(errors ?? []);
        form.hidden = list.hidden = !data.notes;
        setText(notice, data.notes ? '' : 'This needs a replica set, and MONGODB_URI names a standalone server.');
        if (!data.notes) return;
        for (const id of rows.keys()) remove(id);
        data.notes.items.forEach(show);
        list.dataset.empty = 'No notes yet. Add one.';
        unsubscribe = follow(data.notes.position);
      },
      ...{ error: retry, complete() {} },
    },
  );
}

/** A change may be older than the list that was read, so it is applied whether or not its note is there. */
function show({ id, text }: Note): void {
  if (!rows.has(id)) {
    const row = instantiate('#note');
    const button = find('button', row);
    button.addEventListener('click', (event) => {
      // After the first click of a double click, another note may have moved under the pointer.
      if (event.detail <= 1) act(button, () => request(REMOVE, { id }));
    });
    rows.set(id, row);
    list.prepend(row);
    if (rows.size > MAX_ROWS) remove(rows.keys().next().value!);
  }
  setText(find('.text', rows.get(id)), text);
  find('button', rows.get(id)).ariaLabel = `Remove ${text}`;
}

function remove(id: string): void {
  rows.get(id)?.remove();
  rows.delete(id);
}

function act(button: HTMLElement, action: () => Promise<unknown>): void {
  if (button.ariaDisabled === 'true') return;
  button.ariaDisabled = 'true';
  setText(notice, '');
  void action()
    .catch((error: Error) => setText(notice, error.message))
    .finally(() => (button.ariaDisabled = 'false'));
}
