import { createDashboard, type DashboardAccess } from '../../src/dashboard';
import { failure, range, until } from '../support/harness';
import { system } from './support';

const ADDRESS = 'https://app.example/admin/events';

function mount() {
  const parts = system();
  const authorize = ({ headers }: Request) => {
    if (headers.get('access') === 'broken') throw new Error('secret');
    return headers.get('access') !== 'none' && ((headers.get('access') ?? 'write') as DashboardAccess);
  };
  const dashboard = createDashboard({ ...parts, authorize });
  // No request leaves the process: the handler is called as a host calls it.
  const ask = (query: string, init?: RequestInit) => dashboard(new Request(ADDRESS + query, init));
  return { ...parts, dashboard, ask };
}

it('answers a Request with a Response, under the same rules of access and origin', async () => {
  const { scheduler, ask } = mount();
  await scheduler.schedule({ key: 'k', topic: 't', cron: '@yearly' });
  const pause = async (headers: Record<string, string>) =>
    (await ask('?api=schedule-pause&api.key=k', { method: 'POST', headers })).status;
  const warned = jest.spyOn(process, 'emitWarning').mockImplementation();

  const page = await ask('');
  expect([page.headers.get('content-security-policy'), await page.text()]).toEqual([
    expect.stringContaining('script-src'),
    expect.stringContaining('<!doctype html>'),
  ]);
  expect((await ask('', { method: 'HEAD' })).body).toBeNull();
  const refused: Record<string, string>[] = [
    { access: 'none' },
    { access: 'read' },
    { origin: 'https://other.example' },
    { access: 'broken' },
  ];
  expect(await Promise.all(refused.map(pause))).toEqual([403, 403, 403, 500]);
  warned.mockRestore();
  expect((await scheduler.get('k'))!.status).toBe('active');
  expect(await pause({ origin: 'https://app.example' })).toBe(200);
  expect((await scheduler.get('k'))!.status).toBe('paused');
  expect((await ask('?api=tail&api.glob=')).status).toBe(400);
});

it.each(['cancels the body', 'aborts the request'])('streams a tail, which ends when the host %s', async (how) => {
  const { pubsub, ask } = mount();
  const leaving = new AbortController();
  const reader = (await ask('?api=tail', { signal: leaving.signal })).body!.getReader();

  await pubsub.publish('t', 'hello');
  await until(async () => Buffer.from((await reader.read()).value).includes('hello'));
  if (how === 'cancels the body') await reader.cancel();
  else leaving.abort();

  await until(() => pubsub.stats().subscribers === 0);
});

it('holds little for a host that does not read a tail', async () => {
  const { pubsub, ask } = mount();
  const response = await ask('?api=tail');

  // The 50 lines of one second would be 300 KiB.
  await Promise.all(range(60).map(() => pubsub.publish('flood', '€'.repeat(2000))));
  await until(() => pubsub.stats().delivered === 60);
  await pubsub.close();

  const { byteLength } = await response.arrayBuffer();
  expect(Math.floor(byteLength / 1024 / 8)).toBe(256 / 8);
});

it("names the fix when it is given a host's own wrapper", () => {
  const { dashboard } = mount();

  expect(() => dashboard({ req: {} } as any)).toThrow(failure('INVALID_ARGUMENT', 'c.req.raw'));
});
