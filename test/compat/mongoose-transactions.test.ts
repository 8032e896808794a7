import { publishChanges } from '../../src/changes';
import { closeLater, freshDb, next, open, record, REPLICA_SET, take, takeUntilLast, uriOf } from '../support/harness';
import { openQueues } from '../support/scheduling';

const load = (names: string[]) => names.map((name): [string, any] => [name, jest.requireActual(name)]);

async function connect(library: any) {
  const mongoose = new library.Mongoose();
  const uri = uriOf(REPLICA_SET, freshDb(REPLICA_SET));
  const connection = closeLater(await mongoose.createConnection(uri).asPromise());
  const Order = connection.model(
    'Order',
    new mongoose.Schema({ total: Number, card: { type: String, select: false } }),
  );
  await Order.init();
  return { mongoose, connection, Order };
}

// Mongoose has had transactionAsyncLocalStorage since 8.4.
describe.each(load(['mongoose', 'mongoose-9']))('in an implicit transaction of %s', (_, library) => {
  async function setUp(hasOption: boolean) {
    const { mongoose, connection, Order } = await connect(library);
    mongoose.set('transactionAsyncLocalStorage', true);
    const currentSession = () => mongoose.transactionAsyncLocalStorage.getStore()?.session;
    const pubsub = open(connection, hasOption ? { currentSession } : {});
    const queues = openQueues(connection, { pubsub });
    const [received, warnings] = [pubsub.asyncIterator('t'), record(pubsub, 'warning')];
    await queues.bind('mail', 'mail');
    const order = (name: string) =>
      connection.transaction(async () => {
        await Order.create({ total: 1 });
        await queues.publish('mail', name);
        await pubsub.publish('t', name);
        if (name === 'aborted') throw new Error('On purpose.');
      });
    await expect(order('aborted')).rejects.toThrow('On purpose.');
    return { pubsub, queues, order, received, warnings };
  }

  it('an aborted order sends nothing, with currentSession', async () => {
    const { queues, order, received, warnings } = await setUp(true);
    await order('last');

    expect([await takeUntilLast(received), await queues.find(), warnings]).toMatchObject([
      [],
      [{ payload: 'last' }],
      [],
    ]);
  });

  it('calls without a session get one warning, which names currentSession', async () => {
    const { warnings } = await setUp(false);

    expect(warnings).toMatchObject([{ message: expect.stringContaining('currentSession') }]);
  });
});

it.each(load(['mongoose-8.0', 'mongoose', 'mongoose-9']))(
  'publishes the changes of a model of %s, and warns of a hidden field',
  async (_, library) => {
    const { connection, Order } = await connect(library);
    const pubsub = open(connection);
    const [raw, safe, warnings] = [
      pubsub.asyncIterator('raw'),
      pubsub.asyncIterator('safe'),
      record(pubsub, 'warning'),
    ];
    await publishChanges(Order, { pubsub, name: 'safe', topic: 'safe', projection: { card: 0 } });
    expect(warnings).toEqual([]);
    await publishChanges(Order, { pubsub, name: 'raw', topic: 'raw' });

    const { _id } = await Order.create({ total: 1, card: '4111' });
    await Order.updateOne({ _id }, { total: 2, card: '4222' });

    const changes = await take(safe, 2);
    expect(changes).toMatchObject([{ id: _id, document: { total: 1 } }, { updatedFields: { total: 2 } }]);
    expect(JSON.stringify(changes)).not.toContain('card');
    expect((await next(raw)).document.card).toBe('4111');
    expect(warnings).toMatchObject([{ message: expect.stringMatching(/Order are published with card.*projection/) }]);
  },
);
