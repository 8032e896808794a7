import assert from 'node:assert/strict';
import { after, afterEach, before } from 'node:test';
import { MongoClient } from 'mongodb';
import type { Browser, BrowserContextOptions, Page } from 'playwright-core';
import { Mongod } from '../../scripts/mongod/server';
import { ServerProcess } from '../example-server/server-process';
import { launchChromium } from './chromium';

export const state = (page: Page, text: string) => page.locator('#status', { hasText: text }).waitFor();
export const event = (page: Page, text: string) => page.locator('#events li', { hasText: text });
export const schedule = (page: Page, text: string) => page.locator('#schedules li', { hasText: text });
export const payloads = (page: Page) => page.locator('#events .payload').allTextContents();
export const says = (page: Page, selector: string, hasText: string | RegExp) =>
  page.locator(selector, { hasText }).waitFor();

export async function compose(page: Page, topic: string, payload: string, when: string) {
  await page.locator('#topic').fill(topic);
  await page.locator('#payload').fill(payload);
  await page.getByRole('radio', { name: when }).check();
}

/** A browser and a MongoDB for the tests of one file. A test fails on an uncaught error, or a request to another host. */
export function useExample(setUp: () => Promise<void>) {
  let browser: Browser;
  const servers: ServerProcess[] = [];
  const problems: string[] = [];
  const example = {
    mongod: undefined as unknown as Mongod,
    client: undefined as unknown as MongoClient,

    startServer(this: void, env: Record<string, string> = {}) {
      const server = new ServerProcess({ MONGODB_URI: example.mongod.uri, ...env });
      servers.push(server);
      return server;
    },

    async visit(this: void, url: string, options?: BrowserContextOptions) {
      const page = await browser.newPage(options);
      page.on('pageerror', (error) => problems.push(error.message));
      page.on(
        'request',
        (request) => /^(https?:\/\/127\.0\.0\.1:|data:)/.test(request.url()) || problems.push(request.url()),
      );
      await page.goto(url);
      return page;
    },

    async follow(this: void, url: string, filter: string, options?: BrowserContextOptions) {
      const page = await example.visit(url, options);
      await state(page, 'Live');
      await page.getByLabel('Follow').fill(filter);
      await page.keyboard.press('Enter');
      return page;
    },
  };

  before(async () => {
    browser = await launchChromium();
    example.mongod = await Mongod.start();
    example.client = new MongoClient(example.mongod.uri);
    await setUp();
  });
  afterEach(async () => {
    await Promise.all(browser.contexts().map((context) => context.close()));
    assert.deepEqual(problems.splice(0), []);
  });
  after(async () => {
    await Promise.all([browser?.close(), example.client?.close(), ...servers.map((server) => server.stop())]);
    await example.mongod?.stop();
  });
  return example;
}
