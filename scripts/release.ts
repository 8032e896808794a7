import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';

/** What `npm pack` made of each release is kept as a file, since a clone may lack the history. */
export const RELEASES = { first: 'bfcb552', last: '5c81044' };

/** Unpacks a release where it finds this project's dependencies, and returns the folder of its build. */
export function unpackRelease(which: keyof typeof RELEASES): string {
  const name = `release-${RELEASES[which]}`;
  const folder = resolve('.data', name);
  if (!existsSync(folder)) {
    mkdirSync('.data', { recursive: true });
    const scratch = mkdtempSync(`${folder}-`);
    try {
      execFileSync('tar', ['-xzf', `test/fixtures/${name}.tgz`, '-C', scratch]);
      renameSync(join(scratch, 'package'), folder);
    } catch (error) {
      // Another process may have been quicker.
      if (!existsSync(folder)) throw error;
    } finally {
      rmSync(scratch, { recursive: true });
    }
  }
  return join(folder, 'dist');
}
