import type * as CronParser from 'cron-parser';

export function loadCronParser(): typeof CronParser;
