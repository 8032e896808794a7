import { checkChoice } from '../base/checks';
import { JOB_STATES } from '../queues/job-document';
import type { JobFilter } from '../queues/types';
import type { Options, OptionSpec } from './options';

export const FILTERS: Record<string, OptionSpec> = {
  queue: { value: 'NAME', help: 'Only jobs of this queue' },
  topic: { value: 'TOPIC', help: 'Only jobs of this topic' },
  group: { value: 'NAME', help: 'Only jobs of this group' },
  key: { value: 'KEY', help: 'Only jobs with this key' },
  tid: { value: 'ID', help: 'Only jobs with this tid' },
};

export const ANY_STATE: OptionSpec = {
  value: 'STATE',
  help: 'Only jobs that are waiting, running, done or dead. Dead ones are either failed or cancelled',
};

export function filterOf(options: Options): JobFilter {
  const filter = options.pick(...Object.keys(FILTERS));
  if (!options.has('state')) return filter;
  const state = checkChoice('--state', options.text('state'), [...JOB_STATES, 'failed', 'cancelled'] as const);
  if (state === 'failed' || state === 'cancelled')
    return { ...filter, state: 'dead', cancelled: state === 'cancelled' };
  return { ...filter, state };
}
