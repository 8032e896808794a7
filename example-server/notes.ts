import { MongodbEventsError, type MongodbPubSub } from 'graphql-mongodb-events';
import { type Change, publishChanges } from 'graphql-mongodb-events/changes';
import { type Db, ObjectId } from 'mongodb';
import { LIMITS } from './config';
import { hide, refusal } from './errors';

const TOPIC = 'internal.notes';

/** Any program may write to the collection, so nothing is sure to have its type. */
interface StoredNote {
  _id: ObjectId | string;
  text?: unknown;
}

interface Note {
  id: string;
  text: string;
}

export interface SchemaPart {
  typeDefs: string;
  resolvers: Record<string, Record<string, object>>;
}

const typeDefs = /* GraphQL */ `
  type Note {
    id: ID!
    text: String!
  }
  type Notes {
    "The newest ${LIMITS.notes}."
    items: [Note!]!
    "Whether there are older ones too."
    hasMore: Boolean!
    "Subscribe after it, and no change falls between this list and the subscription."
    position: String!
  }
  "With no note, that one is deleted. With no id, changes have been missed, and the list should be read again."
  type NoteChange {
    id: ID
    note: Note
  }
  type Query {
    "The collection notes. It is null on a standalone server, which has no change streams."
    notes: Notes
  }
  type Mutation {
    addNote(text: String!): ID!
    removeNote(id: ID!): Boolean!
  }
  type Subscription {
    "Each change to the collection, by whatever program."
    noteChanged(after: String): NoteChange!
  }
`;

/** No resolver here publishes. The feed does, and so also for edits that this server never sees. */
export async function startNotes(db: Db, pubsub: MongodbPubSub): Promise<SchemaPart> {
  const notes = db.collection<StoredNote>('notes');
  const feed = await publishChanges(notes, {
    ...{ pubsub, name: 'notes', topic: TOPIC },
    // A change holds the raw document. Clients get only the fields that are named here.
    projection: { text: 1 },
    payload: ({ id, document }: Change<StoredNote>) => ({ id: String(id), note: document && toNote(document) }),
    onGap: () => pubsub.publish(TOPIC, {}),
  }).catch((error: unknown) => {
    if (!(error instanceof MongodbEventsError && error.code === 'UNSUPPORTED')) throw error;
  });

  const resolvers = {
    Query: {
      async notes(): Promise<{ items: Note[]; hasMore: boolean; position: string } | null> {
        if (!feed) return null;
        const position = await pubsub.position().catch(hide);
        const cursor = notes.find({}, { sort: { _id: -1 }, limit: LIMITS.notes + 1, projection: { text: 1 } });
        const newest = await cursor.toArray().catch(hide);
        const items = newest.slice(0, LIMITS.notes).map(toNote).reverse();
        return { position, items, hasMore: newest.length > LIMITS.notes };
      },
    },
    Mutation: {
      async addNote(_: unknown, { text }: { text: string }): Promise<string> {
        if (text.trim() === '' || text.length > LIMITS.noteLength)
          throw refusal('BAD_USER_INPUT', `A note needs 1 to ${LIMITS.noteLength} characters.`);
        if ((await notes.estimatedDocumentCount().catch(hide)) >= LIMITS.notes)
          throw refusal('TOO_MANY_NOTES', `There are ${LIMITS.notes} notes. Remove one first.`);
        return String((await notes.insertOne({ _id: new ObjectId(), text }).catch(hide)).insertedId);
      },
      async removeNote(_: unknown, { id }: { id: string }): Promise<boolean> {
        const ids = ObjectId.isValid(id) ? [new ObjectId(id), id] : [id];
        return (await notes.deleteOne({ _id: { $in: ids } }).catch(hide)).deletedCount > 0;
      },
    },
    Subscription: {
      noteChanged: {
        subscribe: (_: unknown, { after }: { after?: string }) => pubsub.asyncIterator(TOPIC, { after }),
        resolve: (change: unknown) => change,
      },
    },
  };
  return { typeDefs, resolvers };
}

function toNote({ _id, text }: StoredNote): Note {
  const whole = typeof text === 'string' ? text : JSON.stringify(text ?? null);
  const isCut = whole.length > LIMITS.noteLength;
  return { id: String(_id), text: isCut ? `${whole.slice(0, LIMITS.noteLength - 1).toWellFormed()}…` : whole };
}
