import assert from 'node:assert/strict';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { it } from 'node:test';
import { closers, figures, follow, listen, press, see, start, visit } from './dashboard-support';

const HOSTILE = `<img src=x onerror="document.title='owned'"></script><b>&amp;#?%/\u202e${'w'.repeat(150)}`;

void it('starts empty, charts what then happens, and says when the server is away', async () => {
  const { pubsub, queues, server, writer } = await start();
  const page = await visit(writer);
  for (const text of ['No queues yet', 'Nothing is scheduled', 'No dead jobs']) await see(page, text);

  await Promise.all([queues.bind('idle', 'work'), queues.bind('broken', 'work')]);
  queues.work('broken', () => Promise.reject(new Error('Out of paper')), { maxAttempts: 1 });
  await Promise.all([queues.publish('work'), queues.publish('work')]);
  const publishing = setInterval(() => void pubsub.publish('tick', 1), 50);
  closers.push(() => clearInterval(publishing));
  await figures(page, 'Messages', /[1-9][\d.]* a second/);
  await figures(page, 'Due now', /2 jobs/);
  await figures(page, 'Failures', /2 jobs dead/);
  await see(page, 'Out of paper');
  assert.equal(await page.locator('canvas').count(), 3);

  const { port } = server.address() as AddressInfo;
  server.close().closeAllConnections();
  await page.getByRole('alert').getByText('The server cannot be reached').waitFor();
  await follow(page, 'Jobs');
  await see(page, 'This could not be loaded');
  server.listen(port, '127.0.0.1');
  await see(page, 'Out of paper');
  await page.getByRole('alert').waitFor({ state: 'detached' });
});

void it('pauses, resumes, triggers and cancels a schedule by keyboard', async () => {
  const { pubsub, scheduler, writer } = await start();
  await scheduler.schedule({ key: 'digest', topic: 'mail', cron: '0 9 1 1 *', timezone: 'Asia/Tokyo', payload: 7 });
  const messages = pubsub.asyncIterator('mail');
  const page = await visit(`${writer}#/schedules`);
  const keys = async (...names: string[]) => {
    for (const name of names) await page.keyboard.press(name);
  };
  await see(page, 'At 09:00, on day 1 of the month, only in January (Asia/Tokyo)');

  await page.getByRole('link', { name: 'digest' }).press('Enter');
  await see(page, /January 1, \d+ at 09:00:00 GMT\+9/);
  await page.locator('main:focus').waitFor();
  await keys('Tab', 'Tab', 'Enter');
  await page.locator('button:focus[aria-disabled=false]', { hasText: 'Resume' }).waitFor();
  assert.equal((await scheduler.get('digest'))!.status, 'paused');
  await keys('Enter');
  await see(page, 'The schedule is active.');

  await keys('Tab', 'Enter');
  await see(page, 'It publishes now');
  await keys('Tab', 'Enter');
  assert.equal((await messages.next()).value, 7);
  await see(page, 'The schedule has published.');

  await keys('Tab', 'Enter');
  await see(page, 'The schedule is deleted');
  await keys('Escape');
  await page.locator('button:focus[aria-disabled=false]', { hasText: 'Cancel' }).waitFor();
  assert.equal((await scheduler.get('digest'))!.status, 'active');
  await keys('Enter');
  await see(page, 'The schedule is deleted');
  await keys('Tab', 'Enter');
  await see(page, 'No schedules yet');
});

void it("shows a job's stack and progress, retries and cancels it, and pauses its queue", async () => {
  const { queues, writer } = await start();
  await queues.bind('print', 'invoice');
  let runs = 0;
  const printInvoice = async ({ progress, signal }: any) => {
    if (++runs === 1) throw new Error('Out of paper');
    progress(40);
    await once(signal, 'abort');
  };
  queues.on('warning', () => {}).work('print', printInvoice, { maxAttempts: 1 });
  await assert.rejects((await queues.publish('invoice', { number: 17 }))[0]!.result());
  const page = await visit(`${writer}#/queues`);

  await follow(page, '1 dead in print');
  await follow(page, 'invoice');
  await see(page, '"number": 17');
  await see(page, /at .*printInvoice/);
  await press(page, 'Retry');
  await page.locator('progress[value="40"]').waitFor();
  await press(page, 'Cancel');
  await press(page, 'Yes, cancel');
  await page.locator('.badge.cancelled').waitFor();

  await follow(page, 'print');
  await press(page, 'Pause print');
  await page.getByRole('button', { name: 'Resume print' }).waitFor();
  assert.equal((await queues.stats()).print!.paused, true);
});

void it('says how old large totals are, and counts them again when a reader asks', async () => {
  const { db, queues, reader } = await start();
  await queues.bind('print', 'invoice');
  const jobs = Array.from({ length: 101_000 }, (_, n) => ({ queue: 'print', to: '', due: new Date(n) }));
  await db.collection('mubsub_jobs').insertMany(jobs);
  await queues.stats();
  const page = await visit(`${reader}#/queues`);
  await see(page, '101,000');

  await queues.publish('invoice');
  await see(page, /Counted \d+ s ago/);
  assert.equal(await page.getByText('101,001').count(), 0);
  await press(page, 'Count again');

  await see(page, '101,001');
  await page.getByRole('button', { name: 'Count again' }).waitFor({ state: 'detached' });
});

void it('keeps rows still under a moving pointer', async () => {
  const { queues, writer } = await start();
  await queues.bind('print', '*', { pattern: true });
  const [first] = await queues.publish('first');
  const page = await visit(`${writer}#/jobs`);
  const rows = page.locator('tbody tr');
  await rows.hover();

  await queues.publish('second');
  await queues.cancel({ id: first!.id });
  for (let x = 0; !(await page.locator('.badge.cancelled').isVisible()); x++)
    await rows.first().hover({ position: { x: 5 + (x % 2), y: 5 } });
  assert.equal(await rows.count(), 1);
  await page.mouse.move(0, 0);
  await see(page, 'second');
});

void it('tails a glob, and keeps the newest 200 lines', async () => {
  const { pubsub, reader } = await start();
  const page = await visit(`${reader}#/tail?glob=order.*`);
  await see(page, /^listening$/);
  await pubsub.publish('other', 'unwanted');
  await pubsub.publish('order.paid', 'wanted');
  await see(page, '"wanted"');
  assert.equal(await page.locator('.tail li').count(), 1);

  const flood = setInterval(() => Array.from({ length: 30 }, (_, n) => pubsub.publish('order.flood', n)), 200);
  closers.push(() => clearInterval(flood));
  await see(page, 'came too fast to show');
  await page.getByText('"wanted"').waitFor({ state: 'detached' });
  assert.equal(await page.locator('.tail li').count(), 200);

  await page.getByRole('searchbox').fill('chat.?');
  await page.keyboard.press('Enter');
  await see(page, 'What is published on chat.? appears here');
});

void it("keeps hostile text as text and within a phone's width, and gives a reader no buttons", async () => {
  const { db, pubsub, queues, scheduler, reader } = await start();
  const payload = { [HOSTILE]: HOSTILE };
  await queues.bind(HOSTILE, HOSTILE);
  const fail = ({ progress }: any) => {
    progress(HOSTILE);
    throw new Error(HOSTILE);
  };
  queues.work(HOSTILE, fail, { maxAttempts: 1 });
  await assert.rejects((await queues.publish(HOSTILE, payload, { key: HOSTILE, tid: HOSTILE }))[0]!.result());
  await scheduler.schedule({ key: HOSTILE, topic: HOSTILE, payload, cron: `@yearly # ${HOSTILE}` });
  await db.collection('mubsub_schedules').updateMany({}, { $set: { status: 'failed', error: HOSTILE } });
  const page = await visit(reader, { viewport: { width: 340, height: 700 } });
  const check = async (landmark: string) => {
    await see(page, landmark);
    await see(page, HOSTILE);
    assert.equal(await page.locator('img, b, main script').count(), 0);
    assert.equal(await page.evaluate('document.documentElement.scrollWidth'), 340);
    assert.equal(await page.locator('td button, .heading button[aria-label]').count(), 0);
  };

  await check('Next runs');
  await follow(page, 'Queues');
  await page.getByRole('heading', { name: 'Queues', level: 1 }).waitFor();
  await check('read only');
  await page.locator('a.name').click();
  await page.locator('.badge.dead').waitFor();
  await check('Find');
  await page.locator('a.name').click();
  await check('Newest first');
  await follow(page, 'Schedules');
  await check('At 00:00, on day 1');
  await page.locator('a.name').click();
  await check('Why it has failed');
  await follow(page, 'Tail');
  await see(page, /^listening$/);
  await pubsub.publish(HOSTILE, payload);
  await page.locator('summary').click();
  await check('Published on');
});

void it("follows the system's theme, and remembers a choice", async () => {
  const page = await visit((await start()).reader, { colorScheme: 'dark' });
  const background = () => page.evaluate('getComputedStyle(document.body).backgroundColor');
  await see(page, 'Overview');
  assert.equal(await background(), 'rgb(14, 18, 23)');

  await press(page, 'Use the light theme');
  await page.reload();
  await see(page, 'Overview');
  assert.equal(await background(), 'rgb(245, 246, 248)');
});

void it("takes no write from another origin's page", async () => {
  const { scheduler, writer } = await start();
  await scheduler.schedule({ key: 'digest', topic: 'mail', cron: '@yearly' });
  const action = `${writer}&api=schedule-cancel&api.key=digest`;
  const { origin } = await listen((_, response) =>
    response.setHeader('Content-Type', 'text/html').end(`<form method="post" action="${action}"><button>Send`),
  );
  const page = await visit(origin);

  await press(page, 'Send');
  await see(page, 'Requests from another origin are refused');
  assert.notEqual(await scheduler.get('digest'), null);
});
