// Starts a browser and a server for the tests of the file that imports it.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { after, afterEach, before } from 'node:test';
import express from 'express';
import { MongoClient } from 'mongodb';
import type { Browser, BrowserContextOptions, Page } from 'playwright-core';
import { Mongod } from '../../scripts/mongod/server';
import { MongodbPubSub, Scheduler, WorkQueues } from '../../src';
import { createDashboard, type DashboardAccess } from '../../src/dashboard';
import { launchChromium } from './chromium';

let mongod: Mongod;
let browser: Browser;
export const closers: (() => unknown)[] = [];
/** Uncaught errors, breaches of the policy, and requests to any other host. */
const problems: string[] = [];

before(async () => {
  [browser, mongod] = await Promise.all([launchChromium(), Mongod.start()]);
});

afterEach(async () => {
  await Promise.all(browser.contexts().map((context) => context.close()));
  while (closers.length > 0) await closers.pop()!();
  assert.deepEqual(problems.splice(0), []);
});

after(() => Promise.all([browser?.close(), mongod?.stop()]));

export async function listen(listener: RequestListener) {
  const server = createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  closers.push(() => server.close().closeAllConnections());
  return { server, origin: `http://127.0.0.1:${(server.address() as AddressInfo).port}` };
}

/** The access is in the query, under a name that the dashboard's own requests use too. */
export async function start() {
  const db = new MongoClient(mongod.uri).db(randomUUID());
  const pubsub = new MongodbPubSub({ connectionDb: db });
  closers.push(() => pubsub.close().then(() => db.client.close()));
  const queues = new WorkQueues({ pubsub }).on('warning', () => {});
  const scheduler = new Scheduler({ pubsub, queues }).on('error', () => {}).on('warning', () => {});
  const authorize = ({ query }: express.Request) => (query.key as DashboardAccess | undefined) ?? false;
  const { server, origin } = await listen(
    express().use(express.json()).use('/admin/events', createDashboard({ pubsub, scheduler, queues, authorize })),
  );
  const url = `${origin}/admin/events`;
  const uri = mongod.uri.replace('/?', `/${db.databaseName}?`);
  return {
    db,
    uri,
    pubsub,
    queues,
    scheduler,
    server,
    origin,
    url,
    writer: `${url}?key=write`,
    reader: `${url}/?key=read`,
  };
}

export async function visit(url: string, options?: BrowserContextOptions, prepare?: (page: Page) => Promise<unknown>) {
  const page = await browser.newPage(options);
  await prepare?.(page);
  page.on('pageerror', (error) => problems.push(error.message));
  page.on('console', (message) => /Security Policy|Trusted/.test(message.text()) && problems.push(message.text()));
  page.on('request', (sent) => /^(https?:\/\/127\.0\.0\.1:|data:)/.test(sent.url()) || problems.push(sent.url()));
  await page.goto(url);
  return page;
}

export const see = (page: Page, text: string | RegExp) => page.getByText(text).first().waitFor();
export const follow = (page: Page, name: string) => page.getByRole('link', { name, exact: true }).first().click();
export const press = (page: Page, name: string | RegExp) => page.getByRole('button', { name }).first().click();
export const figures = (page: Page, chart: string, text: RegExp) =>
  page.getByRole('region', { name: chart }).filter({ hasText: text }).waitFor();
