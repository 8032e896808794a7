import type { Stamp } from '../../leases/claim';
import type { Endings, EndingServices } from '../endings';
import type { Claimed } from '../job-document';
import { isBefore } from './groups';
import { byPriority } from './priority';

const AFTER_FAILURE_MS = 1000;

/** The claims of a batch that may start, in that order. The others are put back. */
export function vet(
  claims: Claimed[],
  stamp: Stamp,
  endings: Endings,
  services: EndingServices,
): Promise<Claimed[]> | Claimed[] {
  if (claims.length < stamp.count) {
    // These may have been cancelled before we could read them.
    const read = new Set(claims.map(({ doc }) => doc._id));
    for (const _id of stamp.ids) if (!read.has(_id)) void endings.vacate({ doc: { _id }, token: stamp.lease });
  }
  if (claims.some(({ doc }) => doc.priority)) claims.sort((a, b) => byPriority(a.doc, b.doc));
  const grouped = claims.filter(({ doc }) => doc.group !== undefined);
  if (grouped.length === 0) return claims;
  return outOfTurn(grouped, endings, services).then((refused) => claims.filter((claim) => !refused.has(claim)));
}

async function outOfTurn(
  claims: Claimed[],
  endings: Endings,
  { groups, jobs, reporter }: EndingServices,
): Promise<Set<Claimed>> {
  const refused = new Set<Claimed>();
  try {
    const firsts = await groups.firsts(
      claims[0]!.doc.queue,
      claims.map(({ doc }) => doc.group!),
    );
    const now = jobs.database.clock.now();
    for (const claim of claims) {
      const { doc } = claim;
      const first = firsts.get(doc.group!);
      // The first release makes a dead job due without putting it in front.
      if (!doc.front || (doc.attempts === 1 && first && isBefore(first, doc))) {
        refused.add(claim);
        void endings.putBehind(claim);
      } else if (first && first.turn! <= now) {
        endings.expectNext(claim, first._id);
      }
    }
    return refused;
  } catch (error) {
    if (!endings.quiet) reporter.error(error);
    for (const claim of claims) void endings.handBack(claim, AFTER_FAILURE_MS);
    return new Set(claims);
  }
}
