import type { ObjectId } from 'mongodb';

/** An `_id` as text that is safe in a URL. It is an identity and says nothing about order. */
export function idText(id: unknown): string {
  if ((id as ObjectId | null)?._bsontype === 'ObjectId') return (id as ObjectId).toHexString();
  return `~${Buffer.from(JSON.stringify(id ?? null)).toString('base64url')}`;
}

/** The `_id` that `idText` was given, if that was an ObjectId, a string or a number. Otherwise `null`. */
export function idFromText(text: string, ObjectIdClass: typeof ObjectId): ObjectId {
  if (/^[0-9a-f]{24}$/.test(text)) return ObjectIdClass.createFromHexString(text);
  let id: unknown = null;
  try {
    id = JSON.parse(Buffer.from(text.slice(1), 'base64url').toString());
  } catch {
    // Text that we did not write names no document.
  }
  // The driver's types know only ObjectIds as ids of an untyped collection.
  return (typeof id === 'string' || typeof id === 'number' ? id : null) as unknown as ObjectId;
}
