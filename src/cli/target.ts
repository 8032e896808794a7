import { type Collection, type CollectionInfo, type Db, type Document, MongoClient } from 'mongodb';
import { settleWithin, within } from '../base/async';
import { checkCollectionName, describe } from '../base/checks';
import { toError } from '../base/errors';
import { type StoredOptions, versionOf } from '../channel/choose-transport';
import { DEFAULT_URI } from '../database/connection';
import { collectionOf } from '../database/database';
import { Code, codeOf, hideCredentials, isTransient } from '../database/driver-errors';
import type { Meta } from '../tables/table-setup';
import { readPauseAll } from '../operations/storage';
import type { Settings } from '../queues/settings';
import { Failure, UsageError } from './errors';
import type { Options } from './options';
import { some } from './text';

const CONNECT_MS = 4000;
/** The driver's own limit covers neither the lookup of an SRV record nor signing in. */
const CONNECT_GRACE_MS = 4000;
const CLOSE_MS = 1000;

/** The server, the database and the channel that the options name. None of them need exist. */
export class Target {
  readonly client: MongoClient;
  readonly db: Db;
  readonly channel: string;
  readonly #isDbNamed: boolean;

  constructor(options: Options) {
    const uri = options.text('uri') ?? (process.env.MONGODB_URI || DEFAULT_URI);
    const name = options.text('db');
    if (name !== undefined && /[/\\. "$]|.{64}/.test(name))
      throw new UsageError(`--db ${describe(name)} cannot name a database. Use a short name without dots or spaces.`);
    this.channel = checkCollectionName('--channel', options.text('channel') ?? 'mubsub');
    try {
      // The driver would take the rest of such a password for the host, and name that in its errors.
      if (/@([^=]*|[^?]*)@/.test(uri)) throw new Error('An @ in the password.');
      const limit = /[?&]serverSelectionTimeoutMS=/i.test(uri) ? {} : { serverSelectionTimeoutMS: CONNECT_MS };
      this.client = new MongoClient(uri, { ...limit, readPreference: 'primary' });
      this.db = this.client.db(name);
    } catch (error) {
      const { code, path } = error as NodeJS.ErrnoException;
      throw new UsageError(
        path
          ? `The connection string names the file ${describe(path)}, which cannot be read (${code}).`
          : '--uri (or MONGODB_URI) is not a valid connection string. Use mongodb://user:password@host:port/database, ' +
              'with special characters in the password percent-encoded.',
      );
    }
    this.#isDbNamed = name !== undefined || /:\/\/[^/?]*\/[^?]/.test(uri);
  }

  /** With no credentials. */
  get address(): string {
    const { srvHost, hosts } = this.client.options;
    return srvHost ?? hosts.map((host) => host.toString()).join(',');
  }

  async connect(): Promise<this> {
    const limitMs = (this.client.options.serverSelectionTimeoutMS || 30_000) + CONNECT_GRACE_MS;
    const reached = this.client.connect().then(() => this.db.command({ ping: 1 }));
    await within(reached, limitMs, () => new Error(`no reply within ${limitMs} ms`)).catch((error: unknown) => {
      if (codeOf(error) === Code.AuthenticationFailed || (!isTransient(error) && /auth/i.test(reasonOf(error)))) {
        throw new Failure(
          `MongoDB at ${this.address} refused to sign the user in (${reasonOf(error)}).`,
          'Check the name and the password, and that authSource names the database which has the user.',
        );
      }
      // The driver refuses such a server before any command is sent.
      if (/reports maximum wire version/.test(reasonOf(error)))
        throw new Failure(`MongoDB at ${this.address} is too old.`, 'Upgrade it to 5.0 or later.');
      throw this.#unreachable(error);
    });
    return this;
  }

  /** The channel, or the collection beside it with this suffix. */
  async find(suffix?: string): Promise<(CollectionInfo & { options: StoredOptions }) | undefined> {
    const name = suffix ? `${this.channel}_${suffix}` : this.channel;
    const [info] = await this.db.listCollections({ name }, { nameOnly: false }).toArray();
    return info && { ...info, options: info.options ?? {} };
  }

  beside<Doc extends Document = Document>(suffix: string): Collection<Doc> {
    return collectionOf<Doc>(this.db, `${this.channel}_${suffix}`);
  }

  /** By the database's clock. */
  async now(): Promise<Date> {
    return (await this.db.command({ hello: 1 })).localTime as Date;
  }

  async isQueuePaused(queue: string): Promise<boolean> {
    return (await this.beside<Meta & Settings>('meta').findOne({ _id: `queue ${queue}` }))?.paused === true;
  }

  isSchedulerPaused(): Promise<boolean> {
    return readPauseAll(this);
  }

  /** Says what there is instead, as far as the user may see that. */
  async noChannel(): Promise<Failure> {
    const { db, channel } = this;
    const all = await db.listCollections({}, { nameOnly: false }).toArray();
    const channels = all.filter(({ name, options = {} }) => versionOf(options) && !name.endsWith('_signals'));
    const problem = `There is no channel ${describe(channel)} in the database ${describe(db.databaseName)}`;
    if (channels.length > 0)
      return new Failure(`${problem}.`, `Pass --channel with one of ${some(channels.map(({ name }) => name).sort())}.`);

    const listing = db.admin().listDatabases({ nameOnly: true, authorizedDatabases: true });
    const others = (await listing.catch(() => ({ databases: [] }))).databases
      .map(({ name }) => name)
      .filter((name) => !['admin', 'config', 'local', db.databaseName].includes(name));
    return new Failure(
      `${problem}${all.length === 0 ? ', which does not exist' : ''}.`,
      `${this.#isDbNamed ? 'Check' : 'Name'} the database in --db or in the connection string` +
        `${others.length > 0 ? ` (the server has ${some(others)})` : ''}, or start the application, which makes the channel.`,
    );
  }

  /** Gives the driver's errors a fix. */
  explain(error: unknown): Error {
    if (codeOf(error) !== Code.Unauthorized) return isTransient(error) ? this.#unreachable(error) : toError(error);
    const { databaseName } = this.db;
    if (!this.client.options.credentials)
      return new Failure('MongoDB wants a user.', 'Put a name and a password in the connection string.');
    // The server's message quotes the whole command, payload included.
    const command = /execute command \{ (\w+)/.exec(toError(error).message)?.[1] ?? 'this';
    return new Failure(
      `The user may not run ${command} in the database ${describe(databaseName)}.`,
      "Check the database's name. Looking needs the role read on it, and changing needs readWrite.",
    );
  }

  close(): Promise<void> {
    return settleWithin(this.client.close(), CLOSE_MS);
  }

  #unreachable(error: unknown): Failure {
    return new Failure(
      `MongoDB is not reachable at ${this.address} (${reasonOf(error)}).`,
      'Check that it is running and has a primary, and that the address in --uri or MONGODB_URI is right.',
    );
  }
}

export function reasonOf(error: unknown): string {
  return hideCredentials(toError(error).message).replace(/\.$/, '');
}
