import { freshDb, next, open, record, TRANSPORTS, until } from '../support/harness';

describe.each(TRANSPORTS)('an idle reader on the $transport transport', ({ transport, uri }) => {
  async function listen(options: object) {
    const db = freshDb(uri, { monitorCommands: true, ...options });
    const commands = record(db.client, 'commandStarted');
    const pubsub = open(db, { transport });
    const iterator = pubsub.asyncIterator('t');
    await pubsub.ready();
    const waits = () => commands.filter(({ command }) => command.getMore).map(({ command }) => command.maxTimeMS);
    return { pubsub, iterator, waits };
  }

  it('asks the server to wait for 3 s', async () => {
    const { waits } = await listen({});

    expect(await until(() => waits()[0])).toBe(3000);
  });

  it("stays within the client's socketTimeoutMS [slow]", async () => {
    const { pubsub, iterator, waits } = await listen({ socketTimeoutMS: 900 });
    await until(() => waits().length >= 3);
    await pubsub.publish('t', 1);

    expect(await next(iterator)).toBe(1);
    expect(pubsub.stats().reconnects).toBe(0);
    expect(waits()[0]).toBe(450);
  });
});
