import assert from 'node:assert/strict';
import { after, before, it } from 'node:test';
import { MongoClient } from 'mongodb';
import type { Browser, Page } from 'playwright-core';
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { ServerProcess } from '../example-server/server-process';
import { launchChromium } from './chromium';

let set: ReplicaSet;
let browser: Browser;
let server: ServerProcess;
let client: MongoClient;

before(async () => {
  [browser, set] = await Promise.all([launchChromium(), ReplicaSet.start(1)]);
  server = new ServerProcess({ MONGODB_URI: set.uri });
  client = new MongoClient(set.uri);
});

after(async () => {
  await Promise.all([browser?.close(), server?.stop(), client?.close()]);
  await set?.stop();
});

async function shows(page: Page, ...texts: string[]) {
  const rows = page.locator('#notes .text');
  for (const [index, text] of texts.entries()) await rows.nth(index).getByText(text, { exact: true }).waitFor();
  await rows.nth(texts.length).waitFor({ state: 'detached' });
}

void it('keeps the list of notes current through edits from anywhere, going offline and a drop', async () => {
  const notes = client.db().collection('notes');
  const url = await server.url();
  await notes.insertOne({ text: 'stored' });
  const [page, witness] = await Promise.all([browser.newPage(), browser.newPage()]);
  const problems: Error[] = [];
  page.on('pageerror', (error) => problems.push(error));
  await Promise.all([page.goto(url), witness.goto(url)]);
  await shows(page, 'stored');

  await page.getByLabel('New note').fill('<b>typed</b>');
  await page.getByRole('button', { name: 'Add note' }).dblclick();
  await shows(page, '<b>typed</b>', 'stored');

  await page.getByLabel('Go offline').check();
  await notes.updateOne({ text: 'stored' }, { $set: { text: 'edited' } });
  await notes.insertOne({ text: 'inserted' });
  await witness.getByRole('button', { name: 'Remove <b>typed</b>' }).click();
  await shows(witness, 'inserted', 'edited');
  await shows(page, '<b>typed</b>', 'stored');
  await page.getByLabel('Go offline').uncheck();
  await shows(page, 'inserted', 'edited');

  await notes.insertMany(Array.from({ length: 49 }, (_, n) => ({ text: `bulk ${n}` })));
  await page.getByText('These are the newest 50. Older notes are left out.').waitFor();
  await notes.deleteOne({ text: 'bulk 48' });
  await page.getByText('edited', { exact: true }).waitFor();
  await page.locator('#notes-status:empty').waitFor({ state: 'attached' });

  await notes.drop();
  await shows(page);
  await page.getByText('No notes yet').waitFor();
  assert.deepEqual(problems, []);
});
