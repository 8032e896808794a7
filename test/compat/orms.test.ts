// What ORMs hand to an application, as payloads.
import { types } from 'node:util';
import Decimal from 'decimal.js';
import mongoose from 'mongoose';
import { DataTypes, Sequelize } from 'sequelize';
import { Codec } from '../../src/payload/codec';
import { closeLater, freshDb, next, open, STANDALONE, uriOf } from '../support/harness';

async function roundTrip(value: unknown, connection: any = freshDb()) {
  const pubsub = open(connection);
  const received = pubsub.asyncIterator('t');
  await pubsub.publish('t', value);
  return next(received);
}

describe('a Mongoose document', () => {
  async function setUp() {
    const connection = closeLater(mongoose.createConnection(uriOf(STANDALONE, freshDb())));
    const user = { type: mongoose.Schema.Types.ObjectId, ref: 'User' };
    const note = new mongoose.Schema({ by: user, marks: { type: Map, of: Number } }, { _id: false });
    note.virtual('writer', { ref: 'User', localField: 'by', foreignField: '_id', justOne: true });
    const userSchema = new mongoose.Schema({ name: String, boss: user }, { versionKey: false });
    const byAuthor = { ref: 'Post', localField: '_id', foreignField: 'author' };
    userSchema.virtual('posts', byAuthor);
    userSchema.virtual('stats.posts', { ...byAuthor, count: true });
    const postSchema = new mongoose.Schema({
      ...{ author: user, likes: [user], meta: { editor: user }, notes: [note], pinned: note },
      ...{ roles: { type: Map, of: user }, teams: { type: Map, of: [user] }, byLanguage: { type: Map, of: note } },
      title: { type: String, get: (title: string) => title.toUpperCase() },
    });
    const User: mongoose.Model<any> = connection.model('User', userSchema);
    const Post: mongoose.Model<any> = connection.model('Post', postSchema);
    const boss = (await User.create({ name: 'Bo' })).toObject();
    const ann = (await User.create({ name: 'Ann', boss: boss._id })).toObject();
    const by = ann._id;
    await Post.create({
      ...{
        title: 'tea',
        author: by,
        likes: [by, boss._id],
        meta: { editor: by },
        notes: [{ by, marks: { a: 1 } }],
        pinned: { by },
      },
      ...{ roles: { owner: by }, teams: { a: [by] }, byLanguage: { en: { by } } },
    });
    return { User, Post, ann, boss, send: (value: unknown) => roundTrip(value, connection) };
  }

  it('keeps what was populated, wherever it lies, as its lean form does', async () => {
    const { Post, ann, boss, send } = await setUp();
    const paths = 'likes meta.editor notes.by pinned.by roles.$* teams.$* byLanguage.$*.by';
    const find = () => Post.findOne().populate({ path: 'author', populate: 'boss' }).populate(paths);
    const [post, lean] = [await find(), await find().lean<any>()];
    // Populating turns a lean result's map fields into Maps.
    for (const key in lean) if (types.isMap(lean[key])) lean[key] = Object.fromEntries(lean[key]);
    expect(lean).toMatchObject({ title: 'tea', author: { ...ann, boss }, teams: { a: [ann] }, notes: [{ by: ann }] });
    const parts = ({ likes, meta, notes, pinned, roles, teams }: any) => [likes, meta, notes, pinned, roles, teams];

    expect(await send([post, lean, parts(post)])).toEqual([lean, lean, parts(lean)]);
    expect(post.populated('author')).toEqual(ann._id);
  });

  it('keeps ids where nothing was populated, and null where nothing was found', async () => {
    const { User, Post, ann, boss, send } = await setUp();
    await User.deleteOne({ _id: ann._id });
    const post = await Post.findOne().populate('author').populate('likes', 'name -_id');

    expect(await send(post)).toEqual({ ...(await Post.findOne().lean()), author: null, likes: [{ name: boss.name }] });
  });

  it('keeps populated virtuals', async () => {
    const { User, Post, ann, send } = await setUp();
    const user = await User.findById(ann._id)
      .populate({ path: 'posts', populate: 'notes.writer' })
      .populate('stats.posts');
    const post = { ...(await Post.findOne().lean()), notes: [{ by: ann._id, marks: { a: 1 }, writer: ann }] };

    expect(await send(user)).toEqual({ ...ann, posts: [post], stats: { posts: 1 } });
  });

  it('is warned of when it was spread', async () => {
    const { User } = await setUp();
    const user = await User.findOne();
    const warnings: string[] = [];
    const codec = new Codec(null!, undefined, { driver: () => undefined, warn: (text) => warnings.push(text) });

    codec.encode([user, { ...user.toObject() }, { ...user }]);
    expect(warnings).toEqual([expect.stringContaining('toObject()')]);
  });

  it('ends a cycle with an id', async () => {
    const { User, send } = await setUp();
    const [a, b] = [new User({ name: 'a' }), new User({ name: 'b' })];
    [a.boss, b.boss] = [b, a];

    expect(await send(a)).toEqual({ _id: a._id, name: 'a', boss: { _id: b._id, name: 'b', boss: a._id } });
  });
});

it('sends a Sequelize instance as its values, with what it includes', async () => {
  // Building an instance never calls the dialect's driver.
  const sequelize = new Sequelize({ dialect: 'sqlite', dialectModule: {} });
  const User = sequelize.define('user', { name: DataTypes.STRING });
  const Post = sequelize.define('post', { at: DataTypes.DATE });
  Post.belongsTo(User);
  const values = { id: 1, at: new Date(5), user: { id: 2, name: 'Ann' } };

  expect(await roundTrip([Post.build(values, { include: User })])).toEqual([values]);
});

it('sends a Decimal.js value, as Prisma has them, as its text', async () => {
  const price = '12345678901234567890.01';

  expect(await roundTrip({ id: 1n, price: new Decimal(price) })).toEqual({ id: 1n, price });
});
