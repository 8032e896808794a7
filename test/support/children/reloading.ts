// Loads a module that starts a worker, then loads it again as hot reload would, and tells the parent of the warnings.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { childConfig, tellParent } from '../../../scripts/child';
import { MongodbPubSub, WorkQueues } from '../../../src';

const { uri, cases } = childConfig<any>();
const folder = mkdtempSync(join(tmpdir(), 'reload-'));
const require = createRequire(import.meta.url);
const warned = new Set<string>();

for (const [name, { file, texts, closes }] of Object.entries<any>(cases)) {
  const path = join(folder, file);
  const opened = [];
  for (const [version, text] of texts.entries()) {
    const queues = new WorkQueues({ pubsub: new MongodbPubSub({ uri }) });
    queues.on('warning', ({ message }) => message.includes('hot reload') && warned.add(name));
    Object.assign(globalThis, { queues, queue: file, version });
    writeFileSync(path, text);
    delete require.cache[path];
    if (file.endsWith('.mjs')) await import(`${path}?t=${version}`);
    else require(path);
    await queues.find();
    opened.push(queues);
    if (closes) await queues.close();
    // A reload takes some time, which tells it from a loop.
    await sleep(110);
  }
  await Promise.all(opened.map((queues) => queues.close()));
}
rmSync(folder, { recursive: true });
await tellParent([...warned]);
