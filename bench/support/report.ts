import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';
import type { Case } from './case';
import { percentile } from './measure';

export interface Figure {
  name: string;
  median: number;
  min: number;
  max: number;
  /** The first contestant's median, divided by this one's. */
  ratio: number;
  samples: number[];
}

export interface Result extends Pick<Case, 'id' | 'title' | 'unit'> {
  figures: Figure[];
}

export interface Report {
  machine: string;
  versions: Record<string, string>;
  results: Result[];
}

const round = (value: number): number => Number(value.toPrecision(3));

export function summarise({ id, title, unit }: Case, samples: Map<string, number[]>): Result {
  const first = percentile([...samples.values()][0]!, 0.5);
  const figures = [...samples].map(([name, values]) => {
    const [min, median, max] = [0, 0.5, 1].map((fraction) => percentile(values, fraction)) as [number, number, number];
    return {
      name,
      median: round(median),
      min: round(min),
      max: round(max),
      ratio: round(first / median),
      samples: values.map(round),
    };
  });
  return { id, title, unit, figures };
}

export function show(value: number): string {
  return value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
}

export const TABLE_HEAD = '| Work | Who | Median | Range | First ÷ this |\n| --- | --- | --: | --: | --: |';

export function tableRows({ title, unit, figures }: Result): string {
  const rows = figures.map(({ name, median, min, max, ratio, samples }, index) => [
    index === 0 ? `${title} (${unit})` : '',
    name,
    show(median),
    samples.length > 1 ? `${show(min)} – ${show(max)}` : 'one run',
    index === 0 ? '' : show(ratio),
  ]);
  return rows.map((cells) => `| ${cells.join(' | ')} |`.replace(/ +/g, ' ')).join('\n');
}

export function describeMachine(mongod: string): Omit<Report, 'results'> {
  const versionIn = (folder: string, names: string[]): [string, string][] =>
    names.map((name) => [
      name,
      (JSON.parse(readFileSync(`${folder}/${name}/package.json`, 'utf8')) as { version: string }).version,
    ]);
  return {
    machine: `${cpus().length} cores of ${cpus()[0]!.model}, ${Math.round(totalmem() / 2 ** 30)} GiB, ${process.platform}`,
    versions: {
      node: process.versions.node,
      mongod,
      'redis-server': /v=(\S+)/.exec(execFileSync('redis-server', ['--version'], { encoding: 'utf8' }))![1]!,
      ...Object.fromEntries(versionIn('node_modules', ['mongodb', 'graphql', 'graphql-ws', 'graphql-subscriptions'])),
      ...Object.fromEntries(
        versionIn('bench/node_modules', [
          'graphql-mongodb-subscriptions',
          'graphql-redis-subscriptions',
          'ioredis',
          'bullmq',
          'agenda',
        ]),
      ),
    },
  };
}
