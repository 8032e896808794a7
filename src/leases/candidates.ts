/** What the index tells of a document that may be claimed. */
export interface Candidate {
  _id: string;
  due: Date;
  weight?: number | null;
}

export interface Choice {
  ids: string[];
  weight: number;
  /** Of the first candidate that is left, or `Infinity`. */
  nextDue: number;
}

/** The first of `candidates` that are due: at most `limit`, and no more once their weight has reached `capacity`. */
export function choose(candidates: Candidate[], now: Date, limit: number, capacity: number): Choice {
  const ids: string[] = [];
  let weight = 0;
  for (const candidate of candidates) {
    const due = candidate.due.getTime();
    if (ids.length === limit || weight >= capacity || due > now.getTime()) return { ids, weight, nextDue: due };
    ids.push(candidate._id);
    weight += candidate.weight ?? 1;
  }
  return { ids, weight, nextDue: Infinity };
}

/** What a look has found due. */
export interface Offer {
  ids: string[];
  /** Of the first candidate that is left, or `Infinity`. */
  nextDue: number;
  /** How many there is room for. */
  limit: number;
  now: Date;
}

/** What to claim in place of an offer. */
export interface Selection<Context> {
  ids: string[];
  /** When to look again, unless a signal comes first. */
  nextDue: number;
  /** Stands in for the loop's `context`. */
  context: () => Promise<Context> | Context;
}
