import { execFile } from 'node:child_process';
import { symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';

/** Returns a folder inside `scratch` that can be moved, with conda-forge's `mongod` and `mongos` of that version. */
export async function fromConda(version: string, scratch: string): Promise<string> {
  const folder = join(scratch, 'server');
  const only = ['--override-channels', '--channel', 'conda-forge'];
  await promisify(execFile)('micromamba', [
    'create',
    '--yes',
    '--quiet',
    '--prefix',
    folder,
    ...only,
    `mongodb=${version}`,
  ]);
  for (const program of ['mongod', 'mongos']) await symlink(join('bin', program), join(folder, program));
  return folder;
}
