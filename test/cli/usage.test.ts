import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { version } from '../../package.json';
import { previewRuns } from '../../src';
import { cleanUp, STANDALONE } from '../support/harness';
import { cliOn, CONTROLS, HOSTILE } from './support';

const { run, json } = cliOn(STANDALONE);

it('has a version, and help with examples [slow]', async () => {
  expect(await run('--version')).toEqual({ code: 0, out: `${version}\n`, err: '' });
  expect((await run()).out).toMatch(/doctor[^]*queues resume NAME[^]*Examples:/);
  expect((await run('jobs', 'retry', '--help')).out).toMatch(/--all[^]*Examples:\n.* jobs retry /);
});

it.each([
  [['docter'], 'Did you mean "doctor"?'],
  [['jobs'], 'jobs needs one of: list, show, run, retry, cancel, remove.'],
  [['jobs', 'remove'], 'Say which jobs to remove'],
  [['jobs', 'remove', '--state', 'stuck'], 'cancelled'],
  [['import'], 'import needs one of: agenda.'],
  [['import', 'bull'], 'agenda'],
  [['publish', 't', '[urgent] down'], 'add --text'],
  [['jobs', 'cancel', '--queu', 'mail'], 'Did you mean "queue"?'],
  [['jobs', 'cancel', '--queue', '', '--topic', 't'], '--queue has no value'],
  [['jobs', 'retry'], 'Say which jobs to retry'],
  [['jobs', 'list', '--limit', '1e3'], 'Pass a whole number from 1'],
  [['schedules', 'pause'], 'either a KEY or --all'],
  [['preview', '0', '9'], 'with quotes'],
  [['preview', '0 9 * *'], 'has 4 fields'],
  [['publish', 't', `{${HOSTILE}`], 'is not JSON'],
  [['doctor', 'mongodb://me:hunter2@127.0.0.1/app'], 'belongs in --uri'],
  [['stats', '--uri', 'mongodb://me:x@hunter2@127.0.0.1/app'], 'percent-encoded'],
])('refuses %j with the fix [slow]', async (args, fix) => {
  const { code, out, err } = await run(...args);

  expect({ code, out, err }).toEqual({ code: 2, out: '', err: expect.stringContaining(fix) });
  expect(err).not.toMatch(CONTROLS);
  expect(err).not.toContain('hunter2');
});

it('previews a cron in its zone, across a change of the clocks [slow]', async () => {
  const args = ['preview', '0 9 * * *', '--timezone', 'Europe/Berlin', '--from', '2030-03-30T00:00Z', '--count', '2'];

  expect(await json(...args)).toEqual(['2030-03-30T08:00:00.000Z', '2030-03-31T07:00:00.000Z']);
  expect((await run(...args)).out).toContain('2030-03-31T07:00:00Z  Sun 2030-03-31 09:00:00');
});

it('previews a cron with an H for the key that is given [slow]', async () => {
  const from = '2030-01-01T00:00Z';
  const runs = previewRuns({ cron: 'H H * * *', key: 'report' }, { from });

  expect(await json('preview', 'H H * * *', '--key', 'report', '--from', from)).toEqual(
    runs.map((run) => run.toISOString()),
  );
});

it('names an offset as it was written, and warns of a suspect cron [slow]', async () => {
  const { out, err } = await run('preview', '*/90 * * * *', '--timezone', '+02:00');

  expect(out).toMatch(/^RUN +IN \+02:00\n/);
  expect(err).toMatch(/^Warning: .*step of 90.*\n$/);
});

it('says that a server is away, and shows no password [slow]', async () => {
  const silent = createServer((socket) => socket.on('error', () => {}).resume());
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  cleanUp(() => silent.close());
  const host = `127.0.0.1:${(silent.address() as AddressInfo).port}`;
  const away = cliOn(`mongodb://me:hunter2@${host}/app`);

  const results = await Promise.all([away.run('stats'), away.run('doctor', '--json')]);

  expect(results.map(({ code }) => code)).toEqual([1, 1]);
  expect(results[0].err).toContain(`MongoDB is not reachable at ${host}`);
  expect(JSON.parse(results[1].out).findings).toMatchObject([{ check: 'server', level: 'fault' }]);
  expect(JSON.stringify(results)).not.toContain('hunter2');
});

it('shows no password of a connection string that is misplaced or malformed [slow]', async () => {
  const uri = `mongodb://me:${'hunter2'.repeat(12)}@127.0.0.1:1/app`;
  const cli = cliOn('mongodb://me:p@hunter2/x=1@127.0.0.1:1/app');

  const results = await Promise.all([
    cli.run('doctor', `MONGODB_URI=${uri}`),
    cli.run('doctor', `--uri ${uri}`),
    cli.run('stats'),
  ]);

  expect(results.map(({ code }) => code)).toEqual([2, 2, 2]);
  expect(JSON.stringify(results)).not.toContain('hunter2');
});
