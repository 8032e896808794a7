import { onSubmit } from './actions';
import { ApiError, request } from './api';
import { find, setText } from './dom';
import { Notice } from './notice';
import { parsePayload } from './payload';
import { refreshSchedules } from './schedules';
import { onStatus, status } from './status';
import { type CronDescription, dateText } from './words';
import { setUpZones } from './zones';

const TYPING_PAUSE_MS = 150;
const PUBLISH = 'mutation ($topic: String!, $payload: JSON) { publishTopic(topic: $topic, payload: $payload) }';
const SCHEDULE = `mutation ($topic: String!, $payload: JSON, $delayMs: Float, $cron: String, $timezone: String) {
  scheduleTopic(topic: $topic, payload: $payload, delayMs: $delayMs, cron: $cron, timezone: $timezone) { nextRunAt }
}`;
const PREVIEW = `query ($cron: String!, $timezone: String) {
  previewRuns(cron: $cron, timezone: $timezone, count: 5)
  describeCron(cron: $cron, timezone: $timezone) { words warnings }
}`;

interface Preview {
  previewRuns: string[];
  describeCron: CronDescription;
}

const form = find<HTMLFormElement>('#compose');
const outcome = new Notice('#outcome');
const formError = new Notice('#form-error');
let previews = 0;

/** Each field is named after the argument that it fills, which is how a server's error finds its place. */
function field(name: string): HTMLInputElement {
  return form.elements.namedItem(name) as HTMLInputElement;
}

function setError(name: string, message: string): void {
  setText(find(`#${name}-error`), message);
  field(name).ariaInvalid = message ? 'true' : null;
}

/** Returns the field at fault, if there is one. */
function showError(error: Error): HTMLElement | undefined {
  const name = error instanceof ApiError ? error.argument : undefined;
  if (!name || !field(name)) return void formError.fail(error);
  setError(name, error.message);
  return field(name);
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
  for (const name of ['topic', 'payload', 'delayMs']) setError(name, '');
  formError.clear();
  outcome.clear();
  const { value, isText } = parsePayload(field('payload').value);
  const message = { topic: field('topic').value.trim(), payload: value };
  const how = isText ? ' as text' : '';
  const timing = readTiming();
  if (!timing) return request(PUBLISH, message).then(() => outcome.say(`Published${how}.`));
  const stored = await request<{ scheduleTopic: { nextRunAt: string } }>(SCHEDULE, { ...message, ...timing });
  outcome.say(`Scheduled${how} for ${dateText(stored.scheduleTopic.nextRunAt)}.`);
  void refreshSchedules();
}

function showPayloadWarning(): void {
  let warning: string | undefined;
  try {
    ({ warning } = parsePayload(field('payload').value));
  } catch {
    // JSON that is still being typed is refused only when it is sent.
  }
  setText(find('#payload-warning'), warning ?? '');
}

async function preview(): Promise<void> {
  const mine = ++previews;
  const [cron, timezone] = [field('cron').value, field('timezone').value];
  const result = await request<Preview>(PREVIEW, { cron, timezone }).catch((error: Error) => error);
  // Answers may overtake each other.
  if (mine !== previews) return;
  for (const name of ['cron', 'timezone']) setError(name, '');
  find('#preview').hidden = result instanceof Error;
  if (result instanceof Error) return void showError(result);

  setText(find('#words'), result.describeCron.words ?? cron);
  setText(find('#cron-warning'), result.describeCron.warnings.join(' '));
  find('#runs').replaceChildren(
    ...result.previewRuns.map((run) =>
      Object.assign(document.createElement('li'), { textContent: dateText(run, timezone) }),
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
  setUpZones();
  let typing: number | undefined;
  form.addEventListener('input', ({ target }) => {
    const { name } = target as HTMLInputElement;
    outcome.clear();
    formError.clear();
    if (name === 'when') {
      showWhen();
    } else if (name === 'cron' || name === 'timezone' || name === 'zoneSearch') {
      clearTimeout(typing);
      typing = setTimeout(() => void preview(), TYPING_PAUSE_MS);
    } else {
      setError(name === 'unit' ? 'delayMs' : name, '');
      showPayloadWarning();
    }
  });
  onSubmit(form, () => submit().catch((error: Error) => showError(error)?.focus()));
  // A preview that failed in an outage is asked for again.
  onStatus(() => status() === 'live' && showWhen());
  showWhen();
}
