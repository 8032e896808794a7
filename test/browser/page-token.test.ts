// The example with a token, behind a reverse proxy that ends TLS.
import assert from 'node:assert/strict';
import { after, it } from 'node:test';
import type { Page } from 'playwright-core';
import { MongodbPubSub } from '../../src';
import type { ServerProcess } from '../example-server/server-process';
import { startTlsProxy } from '../support/tls-proxy';
import { compose, event, payloads, says, schedule, state, useExample } from './example-support';

const API_TOKEN = 'right';
let server: ServerProcess;
let proxy: Awaited<ReturnType<typeof startTlsProxy>>;
let pubsub: MongodbPubSub;
after(() => (proxy?.close(), pubsub?.close()));
const example = useExample(async () => {
  server = example.startServer({ API_TOKEN });
  proxy = await startTlsProxy(await server.url());
  pubsub = new MongodbPubSub({ connectionDb: example.client.db() });
});

const visit = (path = '') => example.visit(proxy.url + path, { ignoreHTTPSErrors: true });
const run = (page: Page) => page.getByRole('button', { name: 'Execute query' }).click();
const result = (page: Page, text: string) => says(page, '.result-window', text);

async function enterToken(page: Page, token: string) {
  await page.getByLabel('API_TOKEN').fill(token);
  await page.keyboard.press('Enter');
}

async function setHeaders(page: Page, headers: object) {
  await page.getByRole('button', { name: 'Headers' }).click();
  const editor = `document.querySelector('.graphiql-editor-tool .graphiql-editor:not(.hidden) .CodeMirror')`;
  await page.waitForFunction(editor);
  await page.evaluate(`${editor}.CodeMirror.setValue(${JSON.stringify(JSON.stringify(headers))})`);
}

void it('says that it is locked and why a token was refused, and works with the right one', async () => {
  const page = await visit();
  await state(page, 'Needs a token');
  for (const list of ['schedules', 'events', 'notes'])
    await says(page, `#${list}-status`, 'This list is not known, because the server needs its token.');
  assert.equal(await page.locator('#token-error').textContent(), '');
  await page.getByRole('button', { name: 'Start export' }).click();
  await says(page, '#export-notice', 'needs its token');

  for (const [token, message] of [
    ['wrong', /^That token was refused\.$/],
    ['right ', /^That token was refused\. It begins or ends with a space/],
    ['r€ght', /^That token was refused\. It has the character "€"/],
  ] as const) {
    await enterToken(page, token);
    await says(page, '#token-error', message);
  }

  await enterToken(page, API_TOKEN);
  await state(page, 'Live');
  await schedule(page, 'system.report.due').waitFor();
  await compose(page, 'secure', 'through the proxy', 'Now');
  await page.getByRole('button', { name: 'Publish' }).click();
  await event(page, 'through the proxy').waitFor();
  await page.locator('#export-notice:empty').waitFor({ state: 'attached' });
  assert.equal((await page.goto(`${proxy.url}/dashboard?token=${API_TOKEN}`))!.status(), 200);
  await page.getByText('reports').first().waitFor();
});

void it("lets GraphiQL's Authorization header replace the page's token, and names a refused one", async () => {
  const page = await visit('/graphiql');
  await page.getByText('topicEvents').waitFor();
  await run(page);
  await result(page, 'This server needs its token');

  await page.evaluate(`sessionStorage.setItem('token', '${API_TOKEN}')`);
  await page.getByRole('button', { name: 'Upcoming', exact: true }).click();
  await says(page, '.graphiql-query-editor', 'Upcoming');
  for (const [token, text] of [
    ['wrong', 'That token was refused'],
    [API_TOKEN, 'system.report.due'],
    ['€', 'That token was refused'],
  ] as const) {
    await setHeaders(page, { Authorization: `Bearer ${token}` });
    await run(page);
    await result(page, text);
  }
});

void it('resumes the page and GraphiQL after a restart, during which the proxy answers 502', async () => {
  const [page, graphiql] = await Promise.all([visit(), visit('/graphiql')]);
  await enterToken(page, API_TOKEN);
  await page.getByLabel('Follow').fill('announcement');
  await page.keyboard.press('Enter');
  await graphiql.getByText('topicEvents').waitFor();
  await setHeaders(graphiql, { authorization: `Bearer ${API_TOKEN}` });
  // Unlike the first example, this one has only the resuming client to bring it what it missed.
  await graphiql.evaluate(
    `document.querySelector('.graphiql-query-editor .CodeMirror').CodeMirror.setValue('subscription { announcement }')`,
  );
  const listening = graphiql
    .waitForEvent('websocket')
    .then((socket) => socket.waitForEvent('framereceived', ({ payload }) => payload.includes('cursor')));
  await run(graphiql);
  await listening;
  await pubsub.publish('announcement', 'before');
  await Promise.all([event(page, 'before').waitFor(), result(graphiql, 'before')]);

  const { port } = new URL(await server.url());
  await server.stop();
  await result(graphiql, 'not reachable');
  await says(page, '#events-status', 'may be out of date, because the server is not reachable');
  await page.getByRole('button', { name: 'Schedule' }).click();
  await says(page, '#form-error', 'The server is not reachable');
  await pubsub.publish('announcement', 'during');
  server = example.startServer({ API_TOKEN, PORT: port });
  await server.url();

  await Promise.all([event(page, 'during').waitFor(), result(graphiql, 'during')]);
  assert.deepEqual(await payloads(page), ['during', 'before']);
  assert.doesNotMatch(await graphiql.locator('.result-window').innerText(), /errors|reachable/);
});
