// The oldest Mongoose that is supported, the newest 8 and the newest 9.
import { Scheduler, WorkQueues } from '../../src';
import {
  closeLater,
  freshDb,
  next,
  open,
  record,
  REPLICA_SET,
  STANDALONE,
  take,
  TRANSPORTS,
  uriOf,
} from '../support/harness';

const VERSIONS = ['mongoose-8.0', 'mongoose', 'mongoose-9'].map((name) => jest.requireActual(name));
const SECRET = 'hunter2';
const secret = { type: String, select: false };

describe.each<[string, any]>(VERSIONS.map((each) => [each.version, each]))('Mongoose %s', (_, mongoose) => {
  const { Schema } = mongoose;

  async function setUp(instances?: 'json') {
    const connection = closeLater(
      await mongoose
        .createConnection(uriOf(STANDALONE, freshDb()), { autoCreate: false, autoIndex: false })
        .asPromise(),
    );
    const pubsub = open(connection, { instances });
    const [received, warnings] = [pubsub.asyncIterator('t'), record(pubsub, 'warning')];
    const send = (value: unknown) => pubsub.publish('t', value).then(() => next(received));
    const model = (name: string, schema: unknown) => connection.model(name, schema);
    return { model, send, warned: () => warnings.map(({ message }) => message) };
  }

  function userSchema() {
    const key = new Schema({ label: String, value: secret }, { _id: false });
    const schema = new Schema({
      ...{ name: String, since: Date, hash: { ...secret, alias: 'password' }, auth: { kind: String, token: secret } },
      ...{
        codes: [secret],
        keys: [key],
        main: key,
        named: { type: Map, of: new Schema({ label: String }, { _id: false }) },
      },
    });
    schema.virtual('greeting').get(function (this: any) {
      return `Hello ${this.name}${this.hash ?? ''}`;
    });
    return schema;
  }
  const key = { label: 'k', value: SECRET };
  const ANN = {
    ...{ name: 'Ann', since: new Date(5), hash: SECRET, auth: { kind: 'a', token: SECRET }, codes: [SECRET] },
    ...{ keys: [key], main: key, named: { a: key } },
  };

  describe("instances: 'json'", () => {
    it('sends virtuals, dates and ids, and no path that is select: false, and leaves the document as it was', async () => {
      const { model, send, warned } = await setUp('json');
      const user = await model('User', userSchema()).create(ANN);
      const before = JSON.stringify(user);

      const label = { label: 'k' };
      expect(await send(user)).toEqual({
        ...{ _id: user._id, id: user.id, __v: 0, name: 'Ann', since: new Date(5), greeting: 'Hello Ann' },
        ...{ auth: { kind: 'a' }, keys: [label], main: label, named: { a: label } },
      });
      expect(await send([user.auth, user.keys, user.main, user.named])).toEqual([
        { kind: 'a' },
        [label],
        label,
        { a: label },
      ]);
      expect([JSON.stringify(user), user.password, user.isModified(), warned()]).toEqual([before, SECRET, false, []]);
    });

    it("obeys a populated document's transform, and a toJSON of the application's own", async () => {
      const { model, send } = await setUp('json');
      const transform = (_: unknown, { email, hash, ...shown }: any) => ({
        ...shown,
        renamed: hash,
        hasEmail: !!email,
      });
      const Author = model(
        'Author',
        new Schema({ name: String, email: String, hash: secret }, { toJSON: { transform } }),
      );
      const postSchema = new Schema({
        draft: String,
        token: secret,
        author: { type: Schema.Types.ObjectId, ref: 'Author' },
      });
      postSchema.methods.toJSON = function () {
        return { ...this.toObject(), author: this.author, draft: undefined };
      };
      const author = await Author.create({ name: 'Ann', email: SECRET, hash: SECRET });
      const post = await model('Post', postSchema).create({ draft: SECRET, token: SECRET, author });

      expect(await send({ post })).toEqual({
        post: {
          _id: post._id,
          id: post.id,
          __v: 0,
          author: { _id: author._id, id: author.id, __v: 0, name: 'Ann', hasEmail: true },
        },
      });
    });

    it('sends no secret through a virtual, and skips one that cannot be read', async () => {
      const { model, send } = await setUp('json');
      const transform = (_: unknown, all: object) => ({ ...all, pin: undefined });
      const Inner = model('Inner', new Schema({ hash: secret }, { id: false }));
      const line = new Schema(
        {},
        {
          _id: false,
          virtuals: {
            owner: {
              get(this: any) {
                return this.parent().hash;
              },
            },
          },
        },
      );
      const schema = new Schema(
        { name: String, pin: { type: String, alias: 'code' }, hash: secret, line },
        { toJSON: { transform }, versionKey: false },
      );
      const getters = {
        password: (user: any) => user._password,
        link: (user: any) => `/reset/${user.pin}`,
        length: (user: any) => user.hash.length,
        later: () => Promise.resolve(1),
        upper: (user: any) => user.name.toUpperCase(),
      };
      for (const [name, get] of Object.entries(getters))
        schema.virtual(name).get((_: unknown, __: unknown, user: any) => get(user));
      const user = Object.assign(new (model('User', schema))({ name: 'Ann', pin: SECRET, hash: SECRET, line: {} }), {
        _password: SECRET,
      });
      const outer = new Schema({}, { toJSON: { virtuals: true } });
      outer.virtual('inner').get(() => Inner.hydrate({ hash: SECRET }));
      const wrapper = new (class {
        user = user;
        toJSON() {
          return { wrapped: this.user.toJSON() };
        }
      })();

      const sent = await send([user, user.line, new (model('Outer', outer))(), wrapper]);

      expect(sent[0]).toEqual({ _id: user._id, id: user.id, name: 'Ann', upper: 'ANN' });
      expect([sent[2].inner, sent[3].wrapped, user._password]).toEqual([expect.any(Object), sent[0], SECRET]);
      expect(JSON.stringify(sent)).not.toContain(SECRET);
    });

    it('leaves out a map or an array whose items are select: false', async () => {
      const { model, send } = await setUp('json');
      const item = new Schema({ value: String });
      const schema = new Schema({ map: { type: Map, of: secret }, list: [{ type: item, select: false }] });
      const document = new (model('Lists', schema))({ map: { a: SECRET }, list: [{ value: SECRET }] });

      expect(await send(document)).toEqual({ _id: document._id, id: document.id });
    });

    it('sends populated virtuals, and ends a cycle with an id', async () => {
      const { model, send } = await setUp('json');
      const schema = new Schema({ name: String, hash: secret, boss: { type: Schema.Types.ObjectId, ref: 'User' } });
      schema.virtual('staff', { ref: 'User', localField: '_id', foreignField: 'boss' });
      const User = model('User', schema);
      const boss = await User.create({ name: 'Bo' });
      await User.create({ name: 'Ann', hash: SECRET, boss });
      await boss.populate('staff', '+hash');
      boss.staff[0].boss = boss;

      const sent = await send(boss);

      expect(sent).toMatchObject({ id: boss.id, staff: [{ id: boss.staff[0].id, name: 'Ann', boss: boss._id }] });
      expect(JSON.stringify(sent)).not.toContain(SECRET);
    });
  });

  describe("instances: 'fields'", () => {
    it('warns once for a model whose select: false paths go out, and not while a query has left them out', async () => {
      const { model, send, warned } = await setUp();
      const User = model('User', userSchema());
      const user = await User.create(ANN);
      await send(await User.findOne());
      expect(warned()).toEqual([]);

      expect((await send([user, await User.findOne({}, '+hash')]))[0].hash).toBe(SECRET);

      expect(warned()).toEqual([
        expect.stringMatching(/User .*: hash, auth\.token, codes, keys\.value, .*instances: 'json'/),
      ]);
      expect(warned()[0]).not.toContain(SECRET);
    });

    it('lets no toJSON change the document, and names no key that is data', async () => {
      const { model, send, warned } = await setUp();
      const schema = new Schema({ password: String, byEmail: {} });
      schema.methods.toJSON = function () {
        this.password = undefined;
        return { ...this.toObject(), byEmail: {} };
      };
      const user = await model('User', schema).create({ password: SECRET, byEmail: { 'ann@example': 1 } });

      await send(user);

      expect([user.password, user.isModified(), warned()]).toEqual([
        SECRET,
        false,
        [expect.stringContaining(': password, byEmail.*. ')],
      ]);
    });

    it('warns of what the toJSON of a populated document hides, and not of _id or __v', async () => {
      const { model, send, warned } = await setUp();
      const only = (field: string) => ({ toJSON: { transform: (_: unknown, all: any) => ({ [field]: all[field] }) } });
      const author = await model('Author', new Schema({ name: String, email: String }, only('name'))).create({
        name: 'Ann',
        email: SECRET,
      });
      const Post = model(
        'Post',
        new Schema({ author: { type: Schema.Types.ObjectId, ref: 'Author' } }, only('author')),
      );

      await send(await Post.create({ author }));

      expect(warned()).toEqual([expect.stringMatching(/Author .*: email\. /)]);
    });
  });

  it.each(TRANSPORTS)(
    'goes on after disconnect() and connect(), on the $transport transport',
    async ({ transport, uri }) => {
      const [instance, db] = [new mongoose.Mongoose(), freshDb(uri)];
      closeLater({ close: () => instance.disconnect() });
      await instance.connect(uriOf(uri, db));
      const pubsub = open(instance.connection, { transport }).on('error', () => {});
      const queues = new WorkQueues({ pubsub }).on('error', () => {}).on('warning', () => {});
      const scheduler = new Scheduler({ pubsub, queues }).on('error', () => {}).on('warning', () => {});
      const received = pubsub.asyncIterator('t');
      queues.work('q', ({ payload }) => pubsub.publish('t', payload));
      await Promise.all([pubsub.ready(), scheduler.start(), queues.bind('q', 'job')]);

      await instance.disconnect();
      await open(db).publish('t', 'meanwhile');
      const connected = instance.connect(uriOf(uri, db));
      await pubsub.publish('t', 'published');
      await scheduler.schedule({ topic: 'job', payload: 'scheduled', deliverTo: 'queues' });
      await connected;

      expect(await take(received, 3)).toEqual(['meanwhile', 'published', 'scheduled']);
    },
  );

  it('takes its sessions', async () => {
    const connection = closeLater(
      await mongoose.createConnection(uriOf(REPLICA_SET, freshDb(REPLICA_SET))).asPromise(),
    );
    const pubsub = open(connection, { transport: 'change-stream' });
    const received = pubsub.asyncIterator('t');
    await pubsub.ready();

    await connection.transaction((session: any) => pubsub.publish('t', 'committed', { session }));

    expect(await next(received)).toBe('committed');
  });
});
