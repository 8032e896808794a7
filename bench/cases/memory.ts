import { type Case, type Setting, withPrograms } from '../support/case';

/** The `/memory` entry point. */
export function memoryCases({ quick }: Setting): Case[] {
  const year = (deliverTo?: 'queues') => (): Promise<number> =>
    withPrograms((start) => start('memory-year', { deliverTo, days: quick ? 3 : 365 }).next<number>());
  return [
    {
      id: 'memory-year',
      title: 'A year of a daily schedule, with no database',
      unit: 'ms',
      contestants: { 'to a subscriber': year(), 'to a worker': year('queues') },
    },
  ];
}
