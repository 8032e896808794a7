import { once } from 'node:events';
import type { Command } from '../command';
import { serveOnLoopback } from '../loopback';
import { toJson } from '../text';

export const dashboard: Command = {
  name: 'dashboard',
  summary: 'Serve the dashboard on this machine, at a secret address',
  options: {
    port: { value: 'PORT', help: 'Default: a free one' },
    'read-only': { help: 'Refuse every change' },
  },
  examples: ['', '--port 4100 --read-only'],

  async run({ options, terminal, open, interruption }) {
    const port = options.integer('port', 0, 65_535) ?? 0;
    const access = options.has('read-only') ? 'read' : 'write';
    const application = await open();
    const { target, pubsub } = application;
    const [hasSchedules, hasJobs] = await Promise.all([target.find('schedules'), target.find('jobs')]);
    const { createDashboard } = await import('../../dashboard/index');
    const handler = createDashboard({
      pubsub,
      ...(hasSchedules && { scheduler: application.scheduler }),
      ...(hasJobs && { queues: application.queues }),
      // Only a request with the token gets this far.
      authorize: () => access,
    });
    const { url, close } = await serveOnLoopback(port, handler);
    const interrupted = once(interruption(), 'abort');
    await terminal.print([terminal.wantsJson ? toJson({ url, access }) : url]);
    terminal.note(
      `Whoever has this address can ${access === 'read' ? 'see' : 'see and change'} everything. Ctrl-C ends it.`,
    );
    await interrupted;
    close();
  },
};
