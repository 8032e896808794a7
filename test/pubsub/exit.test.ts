import { freePort } from '../../scripts/ports';
import { FaultProxy } from '../../scripts/proxy';
import { freshDb, open, range, STANDALONE, startChild, stopLater, take, TRANSPORTS, uriOf } from '../support/harness';

describe.each(TRANSPORTS)('a process on the $transport transport', ({ transport, uri }) => {
  it.each([
    { when: 'when ready', ownClient: false },
    { when: 'before readiness', ownClient: false },
    { when: 'before readiness', ownClient: true },
  ])('flushes and exits when it closes $when (own client: $ownClient)', async (config) => {
    const db = freshDb(uri);
    const child = startChild('closer', { ...config, transport, uri: uriOf(uri, db) });

    expect(await child.exited).toBe(0);
    expect(await take(open(db, { transport }).asyncIterator('numbers', { after: 'earliest' }), 100)).toEqual(
      range(100),
    );
  });
});

it('exits when it closes in the middle of retrying', async () => {
  const proxy = stopLater(await FaultProxy.start());
  const child = startChild('closer', {
    when: 'mid-retry',
    ownClient: true,
    uri: proxy.route(uriOf(STANDALONE, freshDb())),
  });
  await child.next();
  proxy.cut({ refuse: true });

  expect(await child.exited).toBe(0);
});

it('exits when it closes without ever having reached the server', async () => {
  const uri = `mongodb://127.0.0.1:${await freePort()}/?serverSelectionTimeoutMS=600000`;

  expect(await startChild('closer', { when: 'before readiness', ownClient: true, uri }).exited).toBe(0);
});

it('exits when the application closes only its client', async () => {
  const child = startChild('closer', { when: 'client only', uri: uriOf(STANDALONE, freshDb()) });
  await child.next();
  child.send('close');

  expect(await child.exited).toBe(0);
});
