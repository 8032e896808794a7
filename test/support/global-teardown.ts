export default async function tearDown() {
  await Promise.all((globalThis as any).testServers.map((server: any) => server.stop()));
}
