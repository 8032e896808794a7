import type { Client } from 'graphql-ws';
import { onPress, onSubmit } from './actions';
import { request, toApiError } from './api';
import { find, instantiate, setText } from './dom';
import { ListStatus } from './list-status';
import { Notice } from './notice';

const MAX_ROWS = 50;
const RETRY_MS = 1000;
const LIST = 'query Notes { notes { position hasMore items { id text } } }';
const FOLLOW = 'subscription NoteChanged($after: String) { noteChanged(after: $after) { id note { id text } } }';
const ADD = 'mutation ($text: String!) { addNote(text: $text) }';
const REMOVE = 'mutation ($id: ID!) { removeNote(id: $id) }';

interface Note {
  id: string;
  text: string;
}

const list = find('#notes');
const listStatus = new ListStatus(list, 'No notes yet. Add one.');
const form = find('#note-form');
const input = find<HTMLInputElement>('#note-text');
const notice = new Notice('#notes-notice');
const rows = new Map<string, HTMLElement>();
let hasMore = false;
let unsubscribe: (() => void) | undefined;

export function setUpNotes(client: Client): void {
  input.addEventListener('input', () => notice.clear());
  onSubmit(form, async () => {
    const text = input.value;
    notice.clear();
    // The user may have begun the next note meanwhile.
    await request(ADD, { text }).then(() => input.value === text && (input.value = ''), notice.fail);
  });
  loadNotes(client);
}

/** Reads the list, and then follows the changes from where it was read. Over the socket, the query waits out an outage. */
export function loadNotes(client: Client): void {
  const retry = (errors: unknown): void => {
    listStatus.set({ state: 'failed', error: toApiError(errors, 'The notes cannot be read.') });
    setTimeout(() => loadNotes(client), RETRY_MS);
  };
  const follow = (after: string): (() => void) =>
    client.subscribe<{ noteChanged: { id: string | null; note: Note | null } }>(
      { query: FOLLOW, operationName: 'NoteChanged', variables: { after } },
      {
        next({ data, errors }) {
          if (!data) return retry(errors);
          const { id, note } = data.noteChanged;
          // Only the server knows where a change belongs in a list that is cut.
          if (id === null || (hasMore && !(note && rows.has(id)))) return loadNotes(client);
          if (note) show(note);
          else remove(id);
          showStatus();
        },
        ...{ error: retry, complete() {} },
      },
    );

  unsubscribe?.();
  unsubscribe = client.subscribe<{ notes: { position: string; hasMore: boolean; items: Note[] } | null }>(
    { query: LIST, operationName: 'Notes' },
    {
      next({ data, errors }) {
        if (errors || !data) return retry(errors);
        form.hidden = list.hidden = find('#notes-status').hidden = !data.notes;
        if (!data.notes)
          return notice.say('This needs a replica set, and MONGODB_URI names a standalone server.', 'warning');
        for (const id of rows.keys()) remove(id);
        hasMore = data.notes.hasMore;
        data.notes.items.forEach(show);
        showStatus();
        unsubscribe = follow(data.notes.position);
      },
      ...{ error: retry, complete() {} },
    },
  );
}

function showStatus(): void {
  const cut = hasMore ? `These are the newest ${MAX_ROWS}. Older notes are left out.` : undefined;
  listStatus.set({ state: 'read', cut });
}

/** A change may be older than the list that was read, so it is applied whether or not its note is there. */
function show({ id, text }: Note): void {
  if (!rows.has(id)) {
    const row = instantiate('#note');
    onPress(find('button', row), () => removeStored(id).catch(notice.fail));
    rows.set(id, row);
    list.prepend(row);
    if (rows.size > MAX_ROWS) {
      remove(rows.keys().next().value!);
      hasMore = true;
    }
  }
  setText(find('.text', rows.get(id)), text);
  find('button', rows.get(id)).ariaLabel = `Remove ${text}`;
}

function remove(id: string): void {
  rows.get(id)?.remove();
  rows.delete(id);
}

async function removeStored(id: string): Promise<void> {
  notice.clear();
  const { removeNote } = await request<{ removeNote: boolean }>(REMOVE, { id });
  if (!removeNote) notice.say('Nothing was removed. The server has no note with this id.', 'warning');
}
