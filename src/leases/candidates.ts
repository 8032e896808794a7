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
