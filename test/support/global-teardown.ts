import { rmSync } from 'node:fs';

export default async function tearDown() {
  await Promise.all((globalThis as any).testServers.map((server: any) => server.stop()));
  rmSync(process.env.TEST_CHILDREN!, { recursive: true });
}
