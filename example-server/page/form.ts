import { ApiError, request } from './api';
import { find, setText } from './dom';
import { refreshSchedules } from './schedules';
import { cronInWords } from './words';

const TYPING_PAUSE_MS = 150;
const PUBLISH = 'mutation ($topic: String!, $payload: JSON) { publishTopic(topic: $topic, payload: $payload) }';
const SCHEDULE = `mutation ($topic: String!, $payload: JSON, $delayMs: Float, $cron: String, $timezone: String) {
  scheduleTopic(topic: $topic, payload: $payload, delayMs: $delayMs, cron: $cron, timezone: $timezone) { key }
}`;
const PREVIEW = 'query ($cron: String!, $timezone: String) { previewRuns(cron: $cron, timezone: $timezone, count: 5) }';

const form = find<HTMLFormElement>('#compose');
const outcome = find('#outcome');
let previews = 0;

/** Each field is named after the argument that it fills, which is how a server's error finds its place. */
function field(name: string): HTMLInputElement {
  return form.elements.namedItem(name) as HTMLInputElement;
}

function setError(name: string, message: string): void {
  setText(find(`#${name}-error`), message);
  if (name !== 'form') field(name).ariaInvalid = message ? 'true' : null;
}

/** Returns the field at fault, if there is one. */
function showError(error: Error): HTMLElement | null {
  const name = error instanceof ApiError && error.argument && field(error.argument) ? error.argument : 'form';
  setError(name, error.message);
  return field(name);
}

function readPayload(): unknown {
  const text = field('payload').value;
  try {
    return JSON.parse(text);
  } catch (error) {
    if (!/^\s*[{[]/.test(text)) return text || null;
    throw new ApiError({
      message: `This is not valid JSON. ${(error as Error).message}`,
      extensions: { argument: 'payload' },
    });
  }
}

function readTiming(): object | undefined {
  const when = field('when').value;
  if (when === 'cron') return { cron: field('cron').value, timezone: field('timezone').value };
  if (when === 'now') return undefined;
  const delayMs = field('delayMs').valueAsNumber * Number(field('unit').value);
  if (delayMs >= 0) return { delayMs };
  throw new ApiError({ message: 'Enter a number, 0 or more.', extensions: { argument: 'delayMs' } });
}

async function submit(): Promise<void> {
  for (const name of ['topic', 'payload', 'delayMs', 'form']) setError(name, '');
  setText(outcome, '');
  const message = { topic: field('topic').value, payload: readPayload() };
  const timing = readTiming();
  await request(timing ? SCHEDULE : PUBLISH, { ...message, ...timing });
  setText(outcome, timing ? 'Scheduled.' : 'Published.');
  if (timing) void refreshSchedules();
}

async function preview(): Promise<void> {
  const mine = ++previews;
  const [cron, timezone] = [field('cron').value, field('timezone').value];
  const result = await request<{ previewRuns: string[] }>(PREVIEW, { cron, timezone }).catch((error: Error) => error);
  // Answers may overtake each other.
  if (mine !== previews) return;
  for (const name of ['cron', 'timezone', 'form']) setError(name, '');
  find('#preview').hidden = result instanceof Error;
  if (result instanceof Error) return void showError(result);

  const format = new Intl.DateTimeFormat([], {
    ...{ weekday: 'short', day: 'numeric', month: 'short', year: 'numeric' },
    ...{ hour: '2-digit', minute: '2-digit', second: '2-digit', hourCycle: 'h23', timeZone: timezone },
  } as const);
  setText(find('#words'), cronInWords(cron));
  find('#runs').replaceChildren(
    ...result.previewRuns.map((run) =>
      Object.assign(document.createElement('li'), { textContent: format.format(new Date(run)) }),
    ),
  );
}

function showWhen(): void {
  const when = field('when').value;
  find('#later').hidden = when !== 'later';
  find('#recurring').hidden = when !== 'cron';
  setText(find('#submit'), when === 'now' ? 'Publish' : 'Schedule');
  if (when === 'cron') void preview();
}

export function setUpForm(): void {
  const own = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const zones = new Set(['UTC', own, ...Intl.supportedValuesOf('timeZone')]);
  field('timezone').append(
    ...[...zones].map((zone) => new Option(zone.replaceAll('_', ' '), zone, false, zone === own)),
  );

  let typing: number | undefined;
  form.addEventListener('input', ({ target }) => {
    const { name } = target as HTMLInputElement;
    setText(outcome, '');
    if (name === 'when') {
      showWhen();
    } else if (name === 'cron' || name === 'timezone') {
      clearTimeout(typing);
      typing = setTimeout(() => void preview(), TYPING_PAUSE_MS);
    } else if (name !== 'unit') {
      setError(name, '');
    }
  });
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    submit().catch((error: Error) => showError(error)?.focus());
  });
  showWhen();
}
