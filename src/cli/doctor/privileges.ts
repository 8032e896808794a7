import type { Target } from '../target';
import { type Check, fault, info, ok, type Verdict, warning } from './finding';

interface Privilege {
  resource: { db?: string; collection?: string; anyResource?: boolean };
  actions: string[];
}

interface AuthInfo {
  authenticatedUsers: { user: string; db: string }[];
  authenticatedUserPrivileges?: Privilege[];
}

interface Need {
  purpose: string;
  /** '' is the database itself. */
  collection: string;
  actions: string[];
}

const READ = 'subscribe';
const TABLE_ACTIONS = ['find', 'insert', 'update', 'remove', 'createIndex'];
const OUTBOX_ACTIONS = ['find', 'insert', 'remove', 'changeStream'];

export const checkPrivileges: Check = async ({ target }) => {
  const status = await target.db.command({ connectionStatus: 1, showPrivileges: true }).catch(() => undefined);
  const { authenticatedUsers: [user] = [], authenticatedUserPrivileges: held } = (status?.authInfo ??
    {}) as Partial<AuthInfo>;
  if (status && !user) {
    // This fails if the server wants a user.
    await target.find();
    return [ok('The server asks for no user.')];
  }
  if (!user || !held) return [info('The server does not say what the user may do. The role readWrite is enough.')];

  const { databaseName } = target.db;
  const allows = (collection: string, action: string): boolean =>
    held.some(({ resource, actions }) => {
      const covers = ['', databaseName].includes(resource.db!) && ['', collection].includes(resource.collection!);
      return (covers || resource.anyResource) && (actions.includes(action) || actions.includes('anyAction'));
    });
  const missing = (await needsOf(target))
    .map((need) => ({ ...need, actions: need.actions.filter((action) => !allows(need.collection, action)) }))
    .filter(({ actions }) => actions.length > 0);
  if (missing.length === 0) return [ok(`The user "${user.user}" may do all that this application needs.`)];

  const roles = `[{ role: 'readWrite', db: ${JSON.stringify(databaseName)} }]`;
  const grant = `db.getSiblingDB(${JSON.stringify(user.db)}).grantRolesToUser(${JSON.stringify(user.user)}, ${roles})`;
  const purposes = [...new Set(missing.map(({ purpose }) => purpose))];
  const message = `The user "${user.user}" cannot ${purposes.join(', or ')}. It lacks ${listOf(missing)}.`;
  // A process that only subscribes, or a person who only looks, needs no more than to read.
  const verdict: Verdict = purposes.includes(READ)
    ? fault(message, `Check the database's name, or run ${grant}`)
    : warning(message, `If the application runs as this user, run ${grant}`);
  return [verdict];
};

/** For what the application uses. Before its first start, that could be anything. */
async function needsOf(target: Target): Promise<Need[]> {
  const { channel } = target;
  const [main, schedules, jobs, outbox, relays] = await Promise.all(
    [undefined, 'schedules', 'jobs', 'outbox', 'relays'].map((suffix) => target.find(suffix).catch(() => undefined)),
  );
  const reading = ['find', ...(main && !main.options.capped ? ['changeStream', 'listIndexes'] : [])];
  const tables = (purpose: string, ...suffixes: string[]): Need[] => [
    ...suffixes.map((suffix) => ({ purpose, collection: `${channel}_${suffix}`, actions: TABLE_ACTIONS })),
    { purpose, collection: `${channel}_meta`, actions: ['find', 'insert', 'update'] },
    { purpose, collection: `${channel}_signals`, actions: [...reading, 'insert'] },
  ];
  return [
    { purpose: READ, collection: '', actions: ['listCollections'] },
    { purpose: READ, collection: channel, actions: reading },
    { purpose: 'publish', collection: channel, actions: ['insert'] },
    { purpose: 'publish with a key', collection: channel, actions: ['createIndex'] },
    ...(main ? [] : [{ purpose: 'make the channel', collection: channel, actions: ['createCollection'] }]),
    ...(schedules || !main ? tables('schedule', 'schedules') : []),
    ...(jobs || !main ? tables('use queues', 'jobs', 'bindings') : []),
    ...(relays ? tables('relay changes', 'relays') : []),
    ...(outbox
      ? [{ purpose: 'publish in transactions', collection: `${channel}_outbox`, actions: OUTBOX_ACTIONS }]
      : []),
  ];
}

/** Collections that lack the same actions are named together. */
function listOf(missing: Need[]): string {
  const byActions = new Map<string, string[]>();
  for (const name of new Set(missing.map(({ collection }) => collection))) {
    const actions = missing.flatMap(({ collection, actions }) => (collection === name ? actions : []));
    const key = [...new Set(actions)].join(', ');
    byActions.set(key, [...(byActions.get(key) ?? []), name || 'the database']);
  }
  return [...byActions].map(([actions, names]) => `${actions} on ${names.join(', ')}`).join('; ');
}
