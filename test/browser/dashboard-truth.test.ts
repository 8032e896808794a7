import assert from 'node:assert/strict';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { describe, it } from 'node:test';
import type { Page } from 'playwright-core';
import { Child } from '../../scripts/child';
import { startTlsProxy } from '../support/tls-proxy';
import { closers, follow, press, see, start, visit } from './dashboard-support';

const toast = (page: Page, text: string | RegExp) => page.getByRole('status').getByText(text).waitFor();
const button = (page: Page, name: string) => page.getByRole('button', { name, exact: true });

function writesOf(page: Page) {
  const names: string[] = [];
  page.on('request', (sent) => sent.method() === 'POST' && names.push(new URL(sent.url()).searchParams.get('api')!));
  return names;
}

/** The second click of a double click, however long the first has taken to have its effect. */
async function clickAgain({ mouse }: Page) {
  await mouse.down({ clickCount: 2 });
  await mouse.up({ clickCount: 2 });
}

void describe('trouble is visible', () => {
  void it('opens with a worker that was killed, and leads to its jobs', async () => {
    const { queues, uri, reader } = await start();
    await Promise.all(Array.from({ length: 13 }, (_, n) => queues.bind(`idle ${n}`, 'nothing')));
    await queues.bind('video', 'encode');
    await Promise.all(Array.from({ length: 23 }, () => queues.publish('encode')));
    const worker = new Child('test/browser/endless-worker.ts', { uri, queue: 'video' });
    closers.push(() => worker.kill());
    for (let started = 0; started < 3; started++) await worker.next();
    const page = await visit(reader);
    await see(page, 'All is well');

    await worker.kill();

    const attention = page.getByRole('region', { name: 'Needs attention' });
    await attention.getByText(/"video" has 3 stalled jobs.*no worker takes this queue's jobs/).waitFor();
    await page
      .locator('tbody tr')
      .first()
      .filter({ hasText: /video.*3 stalled/ })
      .waitFor();
    await see(page, '10 of 14 queues');
    await follow(page, 'See the queue');
    await page.getByRole('heading', { name: 'video' }).waitFor();
    await attention.getByText('Call queues.work("video", handler)').waitFor();
    await page.locator('td .badge.stalled').nth(2).waitFor();
  });

  void it('names a job that blocks its group, with the cause of its failure, and runs it now', async () => {
    const { queues, writer } = await start();
    await queues.bind('sync', 'push');
    await queues.publish('push', 1, { group: 'account 7' });
    const [second] = await queues.publish('push', 2, { group: 'account 7' });
    const cause = Object.assign(new Error('connect refused'), { code: 'ECONNREFUSED' });
    const push = ({ payload, attempt }: any) => {
      if (payload === 1 && attempt === 1) throw new Error('fetch failed', { cause });
    };
    queues.work('sync', push, { backoff: () => 3_600_000 });
    await once(queues, 'failed');
    const page = await visit(writer);

    await see(page, 'blocks 1 job of the group "account 7"');
    await follow(page, 'See the job');
    await see(page, 'connect refused (ECONNREFUSED)');
    await press(page, 'Run now');

    await toast(page, 'The job is due now.');
    await second!.result();
  });
});

void describe('a message reports what happened', () => {
  void it('for a trigger that made no job, and a resume under pauseAll', async () => {
    const { scheduler, writer } = await start();
    await scheduler.schedule({ key: 'digest', topic: 'mail', cron: '@yearly', deliverTo: 'queues' });
    await scheduler.pause('digest');
    await scheduler.pauseAll();
    const page = await visit(`${writer}#/schedules`);
    await see(page, 'All schedules are paused');

    await press(page, 'Trigger digest');
    await press(page, 'Yes, trigger');
    await toast(page, 'has made no job: no queue is bound to "mail"');
    await press(page, 'Resume digest');
    await toast(page, 'does not run while all schedules are paused');
  });

  void it('and never shows an unknown state as empty or well', async () => {
    const { server, reader } = await start();
    const page = await visit(reader);
    const claims = ['All is well', 'No queues yet', 'Nothing is scheduled', 'No dead jobs'];
    for (const text of claims) await see(page, text);

    server.close().closeAllConnections();

    await see(page, 'Offline');
    for (const text of claims) await page.getByText(text).waitFor({ state: 'detached' });
  });
});

void describe('one gesture is one action', () => {
  void it('when a double click meets Pause and then Resume, or Enter is held', async () => {
    const { queues, writer } = await start();
    await queues.bind('mail', 'send');
    const page = await visit(`${writer}#/queues`);
    const writes = writesOf(page);
    const isReady = (name: string) => button(page, name).and(page.locator('[aria-disabled=false]')).waitFor();

    await button(page, 'Pause mail').click();
    await isReady('Resume mail');
    await clickAgain(page);
    await page.keyboard.down('Enter');
    await isReady('Pause mail');
    // While the key is down, this repeats it.
    await page.keyboard.down('Enter');
    await page.keyboard.up('Enter');
    await follow(page, 'Overview');
    await see(page, 'All is well');

    assert.deepEqual(writes, ['queue-pause', 'queue-resume']);
  });

  void it('when the answer is slow, and when the row leaves its list', async () => {
    const { queues, writer } = await start();
    await queues.bind('mail', 'send');
    await Promise.all([queues.publish('send'), queues.publish('send')]);
    await queues.cancel({ queue: 'mail' });
    const page = await visit(`${writer}#/jobs?state=cancelled`);
    const writes = writesOf(page);
    let answer!: () => void;
    const held = new Promise<void>((resolve) => (answer = resolve));
    await page.route(/api=job-retry/, (route) => held.then(() => route.continue()));
    const retry = page.getByRole('button', { name: 'Retry job' }).first();
    await retry.hover();
    const { x, y } = (await retry.boundingBox())!;
    const clickThere = () => page.mouse.click(x + 9, y + 9);

    await clickThere();
    await page.locator('button[aria-disabled=true]').waitFor();
    await clickThere();
    answer();
    await page.locator('tr.gone').waitFor();
    // The row must also stay through a move of the pointer and the next refresh.
    await page.mouse.move(x + 8, y + 8);
    await page.evaluate("document.dispatchEvent(new Event('visibilitychange'))");
    await page.waitForResponse(/api=jobs/);
    await page.evaluate('new Promise(requestAnimationFrame)');
    await clickThere();
    await follow(page, 'Overview');
    await see(page, 'All is well');

    assert.deepEqual(writes, ['job-retry']);
  });
});

void describe('words and lists agree with the data', () => {
  void it("words a cron by its runs, and tells the time by the server's clock", async () => {
    const { scheduler, reader } = await start();
    await scheduler.schedule({ key: 'odd', topic: 't', cron: '*/90 * * * *', startAt: '2100-01-01T00:00:00Z' });
    await scheduler.schedule({ key: 'soon', topic: 't', delayMs: 10 * 60_000 });
    const page = await visit(`${reader}#/schedules`, {}, ({ clock }) => clock.setSystemTime(Date.now() + 3_600_000));

    await page.locator('tr', { hasText: /odd.*Every hour \(UTC\)\*\/90 \* \* \* \*.*step of 90/ }).waitFor();
    await page.locator('tr', { hasText: /soon.*active.*in (9|10) min/ }).waitFor();
    await scheduler.pause('soon');
    await page.locator('tr', { hasText: /soon.*paused/ }).waitFor();
  });

  void it('goes on searching past pages that have no match', async () => {
    const { queues, reader } = await start();
    await Promise.all([queues.bind('rare', 'send'), queues.bind('busy', 'send')]);
    await queues.publish('send', null, { tid: 'trip' });
    await queues.unbind('rare', 'send');
    await Promise.all(Array.from({ length: 2100 }, () => queues.publish('send')));

    const page = await visit(`${reader}#/jobs?queue=rare&search=send+`);

    await page.locator('tbody tr', { hasText: 'rare' }).waitFor();
  });

  void it('notes what a tail has left out, and holds no connection for a hidden tab', async () => {
    const { pubsub, reader } = await start();
    const page = await visit(`${reader}#/tail`);
    const setHidden = (value: boolean) =>
      page.evaluate(`Object.defineProperty(document, 'hidden', { value: ${value}, configurable: true });
        document.dispatchEvent(new Event('visibilitychange'))`);
    await page.locator('.badge.listening').waitFor();

    await press(page, 'Pause');
    await press(page, 'Resume');
    await see(page, 'The tail was paused. What was published meanwhile is not shown.');

    await setHidden(true);
    // Each open tail keeps this listener.
    while (pubsub.listenerCount('gap') > 0) await once(pubsub, 'removeListener');
    await setHidden(false);
    await see(page, 'The tab was hidden. What was published meanwhile is not shown.');
  });
});

void it('works under another path behind a proxy that ends TLS, and through a restart behind it', async () => {
  const { pubsub, scheduler, server, origin } = await start();
  await scheduler.schedule({ key: 'digest', topic: 'mail', cron: '@yearly' });
  const proxy = await startTlsProxy(origin, { prefix: '/internal' });
  closers.push(() => proxy.close());
  const page = await visit(`${proxy.url}/admin/events?key=write#/schedules`, { ignoreHTTPSErrors: true });

  await press(page, 'Pause digest');
  await toast(page, 'The schedule is paused.');
  await follow(page, 'Tail');
  await page.locator('.badge.listening').waitFor();
  await pubsub.publish('t', 'before');
  await see(page, '"before"');

  const { port } = server.address() as AddressInfo;
  server.close().closeAllConnections();
  await page.getByRole('alert').getByText('answered with 502').waitFor();
  server.listen(port, '127.0.0.1');
  await see(page, 'Connected again');
  await pubsub.publish('t', 'after');
  await see(page, '"after"');
});
