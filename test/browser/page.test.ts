import assert from 'node:assert/strict';
import { it } from 'node:test';
import type { Page } from 'playwright-core';
import { MongodbPubSub } from '../../src';
import { post } from '../example-server/server-process';
import { compose, event, payloads, schedule, state, useExample } from './example-support';

let one: string;
let two: string;
const example = useExample(async () => {
  [one, two] = await Promise.all([startServer().url(), startServer().url()]);
});
const { startServer, visit, follow } = example;

const publish = (topic: string, payload: unknown) =>
  post(one, 'mutation ($topic: String!, $payload: JSON) { publishTopic(topic: $topic, payload: $payload) }', {
    topic,
    payload,
  });

void it('shows on one server what was scheduled through the other, with how late it was', async () => {
  const [sender, watcher] = await Promise.all([visit(one), follow(two, 'later.*')]);
  await compose(sender, 'later.a', '{ "n": 1 }', 'Later');
  await sender.getByLabel('Delay').fill('0.5');
  await sender.getByRole('button', { name: 'Schedule' }).click();
  assert.match(await event(watcher, 'later.a').innerText(), /\d+ m?s late[^]*\{"n":1\}/);
  await schedule(watcher, 'later.a').waitFor({ state: 'detached' });
});

void it('pauses, resumes, runs and cancels by keyboard, and the other tab follows', async () => {
  const [here, there] = await Promise.all([follow(one, 'yearly'), follow(two, 'yearly')]);
  await compose(here, 'yearly', 'fireworks', 'On a cron');
  await here.getByLabel('Cron expression').fill('0 0 1 1 *');
  await here.keyboard.press('Enter');
  const badge = (page: Page, hasText: string | RegExp) =>
    schedule(page, 'yearly').locator('.countdown', { hasText }).waitFor();
  await badge(there, /^in \d/);

  await schedule(here, 'yearly').getByRole('button', { name: 'Pause' }).press('Enter');
  await Promise.all([badge(here, 'paused'), badge(there, 'paused')]);
  await here.keyboard.press('Enter');
  await badge(there, /^in \d/);
  await here.keyboard.press('Tab');
  await here.keyboard.press('Enter');
  await event(there, 'fireworks').waitFor();
  await here.keyboard.press('Tab');
  await here.keyboard.press('Enter');
  await schedule(there, 'yearly').waitFor({ state: 'detached' });
  assert.deepEqual(await payloads(there), ['fireworks']);
});

void it('explains a cron as it is typed, and puts errors beside their fields', async () => {
  const page = await visit(one, { timezoneId: 'America/New_York', locale: 'en-GB' });
  await compose(page, '', '{ "open": ', 'On a cron');
  assert.equal(await page.getByLabel('Time zone').inputValue(), 'America/New_York');
  await page.getByLabel('Time zone').selectOption('Asia/Tokyo');
  await page.getByLabel('Cron expression').fill('30 9 * *');
  await page.locator('#cron-error', { hasText: 'has 4 fields' }).waitFor();
  await page.getByLabel('Cron expression').fill('30 9 * * MON');
  await page.getByText('At 09:30, only on Monday').waitFor();
  assert.equal(await page.locator('#runs li', { hasText: /^Mon.*09:30:00$/ }).count(), 5);
  assert.equal(await page.locator('#cron-error').textContent(), '');

  await page.keyboard.press('Enter');
  await page.locator('#payload-error', { hasText: 'not valid JSON' }).waitFor();
  await page.locator('#payload:focus').fill('{}');
  await page.getByRole('button', { name: 'Schedule' }).click();
  await page.locator('#topic-error', { hasText: 'topic is empty' }).waitFor();
  await page.locator('#topic[aria-invalid]:focus').waitFor();
});

void it('fills in what it missed while offline, also before its first event', async () => {
  const page = await follow(two, 'away');
  for (const round of ['a', 'b']) {
    await page.getByRole('switch').check();
    await state(page, 'Offline');
    await publish('away', `${round}1`);
    await publish('away', `${round}2`);
    assert.equal(await event(page, `${round}1`).count(), 0);
    await page.getByRole('switch').uncheck();
    await event(page, `${round}2`).getByText('caught up').waitFor();
  }
  assert.deepEqual(await payloads(page), ['b2', 'b1', 'a2', 'a1']);
});

void it('fills in what it missed while its server restarted', async () => {
  const server = startServer();
  const url = await server.url();
  const page = await follow(url, 'restart');
  await publish('restart', 'before');
  await event(page, 'before').waitFor();

  await server.stop();
  await state(page, 'Reconnecting');
  await publish('restart', 'during');
  await startServer({ PORT: new URL(url).port }).url();
  await state(page, 'Live');
  await publish('restart', 'after');
  await event(page, 'after').waitFor();
  assert.deepEqual(await payloads(page), ['after', 'during', 'before']);
});

void it('has each event once after its server was killed, with one that a schedule fired meanwhile', async () => {
  const server = startServer();
  const url = await server.url();
  const [page, witness] = await Promise.all([follow(url, 'killed'), follow(two, 'killed')]);
  await publish('killed', 'before');
  await event(page, 'before').waitFor();

  await server.kill('SIGKILL');
  await state(page, 'Reconnecting');
  await publish('killed', 'published');
  await post(one, 'mutation { scheduleTopic(topic: "killed", payload: "fired", delayMs: 200) { key } }');
  await event(witness, 'fired').waitFor();
  await startServer({ PORT: new URL(url).port }).url();

  await state(page, 'Live, caught up');
  assert.deepEqual(await payloads(page), ['fired', 'published', 'before']);
  assert.deepEqual(await page.locator('#events .missed').allTextContents(), ['caught up', 'caught up', '']);
  await publish('killed', 'after');
  await event(page, 'after').waitFor();
  assert.deepEqual(await payloads(page), ['after', 'fired', 'published', 'before']);
});

void it('says so, and starts again, when what it missed is gone', async () => {
  const page = await follow(two, 'lost');
  await publish('lost', 'old');
  await event(page, 'old').waitFor();
  await page.getByRole('switch').check();

  const pubsub = new MongodbPubSub({ connectionDb: example.client.db() });
  await pubsub.reset({ force: true });
  await pubsub.publish('lost', 'new');
  await pubsub.close();

  await page.getByRole('switch').uncheck();
  await page.getByText('no longer stored').waitFor();
  await event(page, 'new').waitFor();
  assert.deepEqual(await payloads(page), ['new']);
});

void it('shows markup as text, within the width of a phone', async () => {
  const markup = `<img src=x onerror="document.title='${'x'.repeat(80)}'">`;
  const page = await follow(two, '<*', { viewport: { width: 340, height: 700 } });
  await compose(page, markup, markup, 'Later');
  await page.getByLabel('Unit').selectOption('days');
  await page.getByRole('button', { name: 'Schedule' }).click();
  await publish(markup, markup);
  for (const row of [schedule(page, '<img'), event(page, '<img')]) {
    await row.waitFor();
    assert.deepEqual(await row.locator('.topic, .payload').allTextContents(), [markup, markup]);
  }
  assert.equal(await page.locator('img').count(), 0);
  assert.equal(await page.evaluate('document.documentElement.scrollWidth'), 340);
});

const exportIs = (page: Page, hasText: string) => page.locator('#export-state', { hasText }).waitFor();
const hasProgress = (page: Page) => page.locator('progress:not([value="0"])').waitFor();
const percentOf = async (page: Page) => Number(await page.getByRole('progressbar').getAttribute('value'));

void it('starts and cancels an export by keyboard, within the width of a phone', async () => {
  const page = await visit(one, { viewport: { width: 340, height: 700 } });
  const start = page.getByRole('button', { name: 'Start export' });
  const cancel = page.getByRole('button', { name: 'Cancel export' });
  let starts = 0;
  page.on('request', (request) => request.postData()?.includes('startExport') && starts++);
  await exportIs(page, 'Not started');
  assert.equal(await cancel.isDisabled(), true);

  await start.press('Enter');
  await page.keyboard.press('Enter');
  await hasProgress(page);
  await page.keyboard.press('Tab');
  await page.keyboard.press('Space');
  await exportIs(page, 'Cancelled');
  assert.equal(starts, 1);
  assert.deepEqual([await start.isDisabled(), await cancel.isDisabled()], [false, true]);
  assert.equal(await page.evaluate('document.documentElement.scrollWidth'), 340);

  await page.keyboard.press('Shift+Tab');
  await page.keyboard.press('Enter');
  await exportIs(page, 'Running');
  await cancel.click();
  await exportIs(page, 'Cancelled');
});

void it('follows an export to its end, through a reload and a time offline', async () => {
  const page = await visit(two);
  await page.getByRole('button', { name: 'Start export' }).click();
  await hasProgress(page);
  const before = await percentOf(page);
  await page.reload();
  await hasProgress(page);
  assert.ok((await percentOf(page)) >= before);
  await page.getByRole('switch').check();
  await state(page, 'Offline');
  await page.getByRole('switch').uncheck();

  await exportIs(page, 'Done');
  assert.equal(await percentOf(page), 100);
  assert.equal(await page.locator('#export-notice').textContent(), '');
});

void it('says when its export is gone, or cannot be started', async () => {
  const page = await visit(one);
  await page.evaluate(`sessionStorage.setItem('export', 'gone')`);
  await page.reload();
  await page.getByText('no such export').waitFor();
  await page.route('**/graphql', (route) => route.abort());
  await page.getByRole('button', { name: 'Start export' }).click();
  await page.locator('#export-notice', { hasText: 'not reachable' }).waitFor();
  await exportIs(page, 'Not started');
});

void it('asks for the token of a server that has one', async () => {
  const page = await visit(await startServer({ API_TOKEN: 'right' }).url());
  await state(page, 'Needs a token');
  await page.getByLabel('API_TOKEN').fill('right');
  await page.keyboard.press('Enter');
  await schedule(page, 'system.report.due').waitFor();
  assert.equal(await page.getByLabel('API_TOKEN').isVisible(), false);
});

void it("runs GraphiQL's examples, the subscription too", async () => {
  const [watcher, sender] = await Promise.all([visit(`${two}/graphiql`), visit(`${one}/graphiql`)]);
  const run = (page: Page) => page.getByRole('button', { name: 'Execute query' }).click();
  const result = (page: Page, hasText: string) => page.locator('.result-window', { hasText }).waitFor();
  await watcher.getByText('topicEvents').waitFor();
  await run(watcher);
  for (const [name, text] of [
    ['Weekdays', 'stand-up'],
    ['Upcoming', 'ACTIVE'],
    ['Later', 'scheduleTopic'],
  ] as const) {
    await sender.getByRole('button', { name, exact: true }).click();
    await sender.locator('.graphiql-query-editor', { hasText: name }).waitFor();
    await run(sender);
    await result(sender, text);
  }
  await result(watcher, 'topicEvents');
  assert.match(await watcher.locator('.result-window').innerText(), /"payload": "Hello"/);
});
