/** A node of the trie. Globs that begin with the same literals and wildcards share nodes. */
class Node<T> {
  /** Keyed by `*`, `?` or a whole literal. */
  children: Map<string, Node<T>> | undefined;
  /** The number of literal children of each length. */
  lengths: Map<number, number> | undefined;
  value: T | undefined;
}

/**
 * A map whose keys are globs, where `*` is any run of characters and `?` is one. It is a trie, so a lookup does not get
 * slower with the number of globs that differ from the text at their start.
 */
export class GlobIndex<T> {
  readonly #root = new Node<T>();
  #size = 0;

  get size(): number {
    return this.#size;
  }

  get(glob: string): T | undefined {
    return this.#path(tokensOf(glob))?.at(-1)!.value;
  }

  set(glob: string, value: T): void {
    let node = this.#root;
    for (const token of tokensOf(glob)) {
      let child = node.children?.get(token);
      if (!child) {
        (node.children ??= new Map()).set(token, (child = new Node()));
        count(node, token, 1);
      }
      node = child;
    }
    if (node.value === undefined) this.#size++;
    node.value = value;
  }

  delete(glob: string): void {
    const tokens = tokensOf(glob);
    const path = this.#path(tokens);
    if (path?.at(-1)!.value === undefined) return;
    path.at(-1)!.value = undefined;
    this.#size--;
    for (
      let node = path.pop()!;
      path.length > 0 && node.value === undefined && !node.children?.size;
      node = path.pop()!
    ) {
      const token = tokens[path.length - 1]!;
      path.at(-1)!.children!.delete(token);
      count(path.at(-1)!, token, -1);
    }
  }

  /** Returns the value of each glob that matches, once. */
  matching(text: string): T[] {
    const found: T[] = [];
    /** For each `*`, the index from which the rest of the text was already tried. This avoids exponential time. */
    const tried = new Map<Node<T>, number>();
    const visit = ({ children, lengths, value }: Node<T>, at: number): void => {
      if (at === text.length && value !== undefined) found.push(value);
      if (!children) return;
      for (const length of lengths?.keys() ?? []) {
        const literal = text.slice(at, at + length);
        const child = literal.length === length && !isWildcard(literal) && children.get(literal);
        if (child) visit(child, at + length);
      }
      const [any, star] = [children.get('?'), children.get('*')];
      if (any && at < text.length) visit(any, at + width(text, at));
      const end = star ? (tried.get(star) ?? text.length + 1) : 0;
      if (at < end) tried.set(star!, at);
      for (let next = at; next < end; next += width(text, next)) visit(star!, next);
    };
    visit(this.#root, 0);
    return found;
  }

  #path(tokens: string[]): Node<T>[] | undefined {
    const path = [this.#root];
    for (const token of tokens) {
      const child = path.at(-1)!.children?.get(token);
      if (!child) return undefined;
      path.push(child);
    }
    return path;
  }
}

/** Returns a function that tells whether a text matches any of the globs. */
export function globMatcher(globs: readonly string[]): (text: string) => boolean {
  const index = new GlobIndex<true>();
  for (const glob of globs) index.set(glob, true);
  return (text) => index.matching(text).length > 0;
}

/** The number of UTF-16 code units of the character at this index. */
function width(text: string, index: number): number {
  return text.codePointAt(index)! > 0xffff ? 2 : 1;
}

function tokensOf(glob: string): string[] {
  return glob.match(/[*?]|[^*?]+/g) ?? [];
}

function isWildcard(token: string): boolean {
  return token === '*' || token === '?';
}

function count(node: Node<unknown>, token: string, change: 1 | -1): void {
  if (isWildcard(token)) return;
  const total = ((node.lengths ??= new Map<number, number>()).get(token.length) ?? 0) + change;
  if (total > 0) node.lengths.set(token.length, total);
  else node.lengths.delete(token.length);
}
