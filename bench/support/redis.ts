import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { freePort } from '../../scripts/ports';

/** A redis-server on loopback that persists nothing, which is its fastest setting. */
export async function startRedis(): Promise<{ port: number; stop: () => Promise<void> }> {
  const port = await freePort();
  const args = ['--port', `${port}`, '--bind', '127.0.0.1', '--save', '', '--appendonly', 'no'];
  const child = spawn('redis-server', [...args, '--client-output-buffer-limit', 'pubsub', '0', '0', '0']);
  process.once('exit', () => child.kill());
  await new Promise<void>((resolve, reject) => {
    child.stdout.on('data', (data: Buffer) => data.includes('Ready to accept') && resolve());
    child.once('error', () =>
      reject(new Error('The benchmark needs redis-server on PATH. Install it, then run again.')),
    );
    child.once('exit', (code) => reject(new Error(`redis-server exited with code ${code}.`)));
  });
  return { port, stop: async () => void (child.kill() && (await once(child, 'exit'))) };
}
