export { publishChanges } from './publish-changes';
export type { Change, ChangeFeed, ChangeOperation, PublishChangesOptions } from './types';
