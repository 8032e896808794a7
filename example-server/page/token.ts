export const REFUSED = 'That token was refused.';

/** Says why no server can accept this as a token. `fetch` would trim it or throw, where a socket sends it as it is. */
export function flawOf(token: string): string | undefined {
  if (token !== token.trim()) return `${REFUSED} It begins or ends with a space.`;
  const [character] = /[^\x20-\x7e\xa0-\xff]/u.exec(token) ?? [];
  return character && `${REFUSED} It has the character ${JSON.stringify(character)}, which no HTTP header can carry.`;
}

export function saveToken(token: string): void {
  sessionStorage.setItem('token', token);
}

export function hasToken(): boolean {
  return sessionStorage.getItem('token') !== null;
}

export function credentials(): Record<string, string> {
  return hasToken() ? { authorization: `Bearer ${sessionStorage.getItem('token')}` } : {};
}

/** Why the server has turned this page away. */
export function tokenProblem(): string {
  return hasToken() ? REFUSED : 'This server needs its token. Enter it at the top of the page.';
}
