// The example's page says what is true: about trouble, about what an action did, and about its lists.
import assert from 'node:assert/strict';
import { after, it } from 'node:test';
import type { Page } from 'playwright-core';
import { MongodbPubSub, Scheduler, WorkQueues } from '../../src';
import { compose, event, payloads, says, schedule, state, useExample } from './example-support';

let url: string;
let pubsub: MongodbPubSub;
let scheduler: Scheduler;
after(() => pubsub?.close());
const example = useExample(async () => {
  url = await example.startServer().url();
  pubsub = new MongodbPubSub({ connectionDb: example.client.db() }).on('error', () => {});
  scheduler = new Scheduler({ pubsub, queues: new WorkQueues({ pubsub }) }).on('warning', () => {});
});
const { visit, follow } = example;

const HOUR_MS = 3_600_000;
const button = (page: Page, topic: string, name: string) => schedule(page, topic).getByRole('button', { name });

/** Counts the page's requests that have this text. They wait until `release` is called. */
async function intercept(page: Page, text: string) {
  const seen = { count: 0, release: () => {} };
  const released = new Promise<void>((resolve) => (seen.release = resolve));
  await page.route('**/graphql', async (route) => {
    if (route.request().postData()?.includes(text)) {
      seen.count++;
      await released;
    }
    await route.continue();
  });
  return seen;
}

/** The second click comes after the first one's answer has changed the page. */
async function slowDoubleClick(page: Page, target: ReturnType<Page['locator']>, answered: () => Promise<unknown>) {
  await target.click();
  await answered();
  await page.mouse.down({ clickCount: 2 });
  await page.mouse.up({ clickCount: 2 });
}

void it('cancels one schedule for a double click, though the next has moved under the pointer', async () => {
  await scheduler.scheduleMany([1, 2].map((n) => ({ key: `twin${n}`, topic: `twin${n}`, delayMs: n * HOUR_MS })));
  const page = await visit(url);
  // With a notice there already, the next row takes exactly the place of the cancelled one.
  await button(page, 'twin1', 'Pause').press('Enter');
  await says(page, '#schedules-notice', 'is paused');
  await button(page, 'twin1', 'Resume').press('Enter');
  await says(page, '#schedules-notice', 'is active');
  const changes = await intercept(page, 'changeSchedule');
  changes.release();

  await slowDoubleClick(page, button(page, 'twin1', 'Cancel'), async () => {
    await says(page, '#schedules-notice', 'is cancelled');
    await schedule(page, 'twin2').locator('.danger:hover').waitFor();
    // The guard against moved buttons has then run out, and only the double click is left to catch.
    await page.evaluate('{ const now = performance.now.bind(performance); performance.now = () => now() + 1000; }');
  });
  await button(page, 'twin2', 'Pause').click();
  await says(page, '#schedules-notice', 'is paused');

  assert.equal(changes.count, 2);
  assert.equal(await scheduler.cancel('twin2'), true);
});

void it('ignores a click on a button that has just taken the place of the one aimed at', async () => {
  await scheduler.scheduleMany([1, 2].map((n) => ({ key: `aim${n}`, topic: `aim${n}`, delayMs: n * HOUR_MS })));
  const page = await visit(url);
  await button(page, 'aim1', 'Cancel').hover();
  await page.evaluate('performance.now = () => 1');
  await scheduler.cancel('aim1');
  await schedule(page, 'aim1').waitFor({ state: 'detached' });
  await schedule(page, 'aim2').locator('.danger:hover').waitFor();

  await page.mouse.down();
  await page.mouse.up();
  await button(page, 'aim2', 'Pause').click();
  await says(page, '#schedules-notice', 'is paused');

  assert.equal(await scheduler.cancel('aim2'), true);
});

void it('publishes and schedules once, however often a busy button or a held key presses', async () => {
  const page = await follow(url, 'once');
  for (const [when, field, outcome] of [
    ['Now', 'publishTopic', 'Published'],
    ['On a cron', 'scheduleTopic', 'Scheduled'],
  ] as const) {
    const sent = await intercept(page, field);
    await compose(page, 'once', '1', when);
    await slowDoubleClick(page, page.locator('#submit'), async () => {
      await page.locator('#submit[aria-busy=true]').waitFor();
      await page.keyboard.down('Enter');
      sent.release();
      await says(page, '#outcome', outcome);
      await page.keyboard.down('Enter');
      await page.keyboard.up('Enter');
    });
    await (when === 'Now' ? event(page, 'once').first() : schedule(page, 'once').first()).waitFor();
    assert.equal(sent.count, 1);
  }
  assert.equal(await scheduler.cancelMany({ topic: 'once' }), 1);
});

void it('reports what an action did, and shows that the whole scheduler is paused', async () => {
  await scheduler.schedule({ key: 'unbound', topic: 'unbound', everyMs: HOUR_MS, deliverTo: 'queues' });
  await scheduler.schedule({ key: 'gone', topic: 'gone', delayMs: 2 * HOUR_MS });
  const page = await visit(url);

  const sent = await intercept(page, 'changeSchedule');
  await button(page, 'gone', 'Cancel').press('Enter');
  await scheduler.trigger('gone');
  sent.release();
  await says(page, '#schedules-notice[data-tone=warning]', 'Nothing was cancelled');

  await button(page, 'unbound', 'Run now').press('Enter');
  await says(page, '#schedules-notice[data-tone=warning]', /no queue/i);

  await scheduler.pause('unbound');
  await scheduler.pauseAll();
  await page.getByText('The whole scheduler is paused').waitFor();
  await schedule(page, 'system.report.due').getByText('all paused').waitFor();
  await button(page, 'unbound', 'Resume').press('Enter');
  await says(page, '#schedules-notice[data-tone=warning]', 'does not run while all schedules are paused');
  await scheduler.resumeAll();
  await page.getByText('The whole scheduler is paused').waitFor({ state: 'hidden' });
  await page.locator('#schedules-notice:empty').waitFor({ state: 'attached' });
  await scheduler.cancel('unbound');
});

void it('warns of a number that would change, and sends text in brackets as text', async () => {
  const page = await follow(url, 'typed ');
  await compose(page, 'typed', '{"id":1234567890123456789}', 'Now');
  await says(page, '#payload-warning', 'becomes 1234567890123456800');

  await page.locator('#payload').fill('[urgent] down');
  await page.getByRole('button', { name: 'Publish' }).click();
  await says(page, '#outcome', 'Published as text.');
  await event(page, 'urgent').waitFor();
  assert.deepEqual(await payloads(page), ['[urgent] down']);
  assert.equal(await page.locator('#payload-warning').textContent(), '');
});

void it('gives a cron true words, with its expression and the warning', async () => {
  await scheduler.schedule({ key: 'odd', topic: 'odd', cron: '*/90 * * * *' });
  const page = await visit(url);
  await schedule(page, 'odd').waitFor();
  assert.match(await schedule(page, 'odd').innerText(), /Every hour \(UTC\) \*\/90 \* \* \* \*[^]*step of 90/);
  await scheduler.cancel('odd');

  await compose(page, 'a', '', 'On a cron');
  for (const [cron, words] of [
    ['*/45 * * * *', 'At 0 and 45 minutes past the hour'],
    ['0 9, 17 * * *', 'At 09:00 and 17:00'],
    ['0 9 * * Tuesday', 'At 09:00, only on Tuesday'],
    ['*/90 * * * *', 'Every hour'],
  ] as const) {
    await page.getByLabel('Cron expression').fill(cron);
    await says(page, '#words', words);
  }
  await says(page, '#cron-warning', 'step of 90');
});

void it('finds a zone by its present name and by its former one', async () => {
  const page = await visit(url, { timezoneId: 'Asia/Calcutta' });
  await compose(page, 'zoned', '', 'On a cron');
  assert.equal(await page.getByLabel('Time zone').inputValue(), 'Asia/Kolkata');
  for (const [search, zone] of [
    ['São Paulo', 'America/Sao_Paulo'],
    ['kiev', 'Europe/Kyiv'],
    ['Kolkata ', 'Asia/Kolkata'],
    ['Kyiv', 'Europe/Kyiv'],
  ] as const) {
    await page.getByLabel('Find a zone').fill(search);
    assert.equal(await page.getByLabel('Time zone').inputValue(), zone);
  }
  await page.getByRole('button', { name: 'Schedule' }).click();
  await schedule(page, 'Europe/Kyiv').waitFor();
  await scheduler.cancelMany({ topic: 'zoned' });
});

void it("counts down by the database's clock, shows the date, and follows a pause from elsewhere", async () => {
  const { nextRunAt } = await scheduler.schedule({ key: 'clock', topic: 'clock', delayMs: 10 * 60_000 });
  const page = await visit('about:blank', { timezoneId: 'UTC', locale: 'en-GB' });
  await page.clock.setFixedTime(Date.now() + HOUR_MS);
  await page.goto(url);

  await schedule(page, 'clock')
    .locator('.countdown', { hasText: /^in \d+ min/ })
    .waitFor();
  const next = await schedule(page, 'clock').locator('.next').innerText();
  assert.match(
    next,
    new RegExp(
      ` ${nextRunAt.getUTCDate()} \\w+ ${nextRunAt.getUTCFullYear()}, ${nextRunAt.toISOString().slice(11, 19)}$`,
    ),
  );
  await scheduler.pause('clock');
  await schedule(page, 'clock').locator('.countdown', { hasText: 'paused' }).waitFor();
  await scheduler.cancel('clock');
});

void it('says what its feed and its list of schedules leave out', async () => {
  const page = await follow(url, 'flood');
  await page.getByRole('switch').check();
  await says(page, '#events-status', 'This list is not known, because this page is offline.');
  await Promise.all(Array.from({ length: 60 }, (_, n) => pubsub.publish('flood', n)));
  await scheduler.scheduleMany(Array.from({ length: 60 }, () => ({ topic: 'many', delayMs: HOUR_MS })));
  await page.getByRole('switch').uncheck();

  await says(page, '#events-status', 'These are the newest 50. 10 older events are left out.');
  await says(page, '#schedules-status', 'These are the next 50.');
  await scheduler.cancelMany({ topic: 'many' });
});

void it('shows that the database is down, and drops the errors when it is back', async () => {
  const open = await follow(url, 'outage');
  await schedule(open, 'system.report.due').waitFor();
  await example.mongod.kill();
  const fresh = await visit(url);
  await fresh.getByRole('button', { name: 'Start export' }).click();

  await Promise.all([state(open, 'Database down'), state(fresh, 'Database down')]);
  await says(open, '#schedules-status', 'may be out of date, because the server cannot reach its database');
  await says(open, '#events-status', 'not known, because the server cannot reach its database');
  await says(fresh, '#schedules-status', 'not known, because the server cannot reach its database');
  await says(fresh, '#events-status', 'because the server cannot reach its database');
  await open.route('**/graphql', (route) => route.abort());
  await open.getByRole('button', { name: 'Schedule' }).click();
  await says(open, '#form-error', 'not reachable');
  await open.unroute('**/graphql');

  await example.mongod.restart();
  await Promise.all([state(open, 'Live'), state(fresh, 'Live')]);
  await schedule(fresh, 'system.report.due').waitFor();
  for (const page of [open, fresh])
    for (const id of ['form-error', 'export-notice', 'schedules-status'])
      await page.locator(`#${id}:empty`).waitFor({ state: 'attached' });
});
