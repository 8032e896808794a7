import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';

/** What `npm pack` made of the last release. It is kept as a file, since a clone may lack the history. */
const RELEASE = 'release-bfcb552';

/** Unpacks the last release where it finds this project's dependencies, and returns the folder of its build. */
export function unpackRelease(): string {
  const folder = resolve('.data', RELEASE);
  if (!existsSync(folder)) {
    mkdirSync('.data', { recursive: true });
    const scratch = mkdtempSync(`${folder}-`);
    try {
      execFileSync('tar', ['-xzf', `test/fixtures/${RELEASE}.tgz`, '-C', scratch]);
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
