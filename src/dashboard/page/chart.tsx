import type { VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import type { Pulse } from '../replies';
import { Card } from './parts';
import type { Theme } from './theme';
import { clock, number } from './words';

const HEIGHT = 132;
const MIN_SPAN_S = 60;
/** Past this, the tab was hidden or the server away, and the line is broken. */
const MAX_STEP_MS = 8000;

export interface Line {
  field: Exclude<keyof Pulse, 'at' | 'maxJobs'>;
  label: string;
  /** The name of a CSS variable, and of the class that shows it. */
  colour: 'green' | 'blue' | 'violet' | 'red' | 'amber';
  /** Whether the server stops counting at `maxJobs`. */
  isCapped?: boolean;
}

interface ChartProps {
  title: string;
  lines: Line[];
  history: Pulse[];
  theme: Theme;
}

export function Chart({ title, lines, history, theme }: ChartProps): VNode {
  const box = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot | undefined>(undefined);
  const [pointedAt, setPointedAt] = useState<number>();

  useLayoutEffect(() => {
    const element = box.current!;
    const chart = (plot.current = new uPlot(optionsFor(lines, element.clientWidth, setPointedAt), [[]], element));
    const observer = new ResizeObserver(() => chart.setSize({ width: element.clientWidth, height: HEIGHT }));
    observer.observe(element);
    return () => {
      observer.disconnect();
      chart.destroy();
    };
  }, [theme, lines.length]);
  useLayoutEffect(() => plot.current!.setData(dataOf(history, lines)), [theme, lines.length, history]);

  const pointed = history.find(({ at }) => at / 1000 === pointedAt);
  const shown = pointed ?? history.at(-1);
  return (
    <Card title={title} aside={pointed && clock(pointed.at)}>
      <div class="figures">
        {lines.map(({ field, label, colour, isCapped }) => {
          const value = shown?.[field];
          return (
            <p>
              <strong>
                {value == null ? '–' : number(value)}
                {isCapped && value != null && value === shown?.maxJobs && '+'}
              </strong>{' '}
              <span class={`key ${colour}`}>{label}</span>
            </p>
          );
        })}
      </div>
      <div ref={box} class="plot" aria-hidden="true" />
    </Card>
  );
}

function dataOf(history: Pulse[], lines: Line[]): uPlot.AlignedData {
  const points = history.flatMap((pulse, index): (Partial<Pulse> & { at: number })[] =>
    index > 0 && pulse.at - history[index - 1]!.at > MAX_STEP_MS ? [{ at: pulse.at - 1 }, pulse] : [pulse],
  );
  return [points.map(({ at }) => at / 1000), ...lines.map(({ field }) => points.map((each) => each[field] ?? null))];
}

function optionsFor(lines: Line[], width: number, point: (time: number | undefined) => void): uPlot.Options {
  const style = getComputedStyle(document.documentElement);
  const colour = (name: string): string => style.getPropertyValue(`--${name}`).trim();
  const axis = { stroke: colour('muted'), font: `11px ${style.fontFamily}`, ticks: { show: false } };
  const compact = new Intl.NumberFormat('en', { notation: 'compact' });
  return {
    width,
    height: HEIGHT,
    padding: [8, 24, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false } },
    hooks: { setCursor: [({ cursor, data }) => point(cursor.idx == null ? undefined : data[0][cursor.idx])] },
    scales: {
      x: {
        range: ({ data: [times] }) => {
          const last = times[times.length - 1] ?? Date.now() / 1000;
          return [Math.min(times[0] ?? last, last - MIN_SPAN_S), last];
        },
      },
      y: { range: (_, __, max) => [0, Math.max(4, Math.ceil(max * 1.15))] },
    },
    axes: [
      { ...axis, size: 26, space: 80, grid: { show: false }, values: (_, at) => at.map((each) => clock(each * 1000)) },
      {
        ...axis,
        size: 42,
        space: 24,
        grid: { stroke: colour('line'), width: 1 },
        values: (_, values) => values.map((value) => compact.format(value)),
      },
    ],
    series: [
      {},
      ...lines.map((line) => ({
        stroke: colour(line.colour),
        fill: `${colour(line.colour)}1f`,
        width: 2,
        points: { show: false },
      })),
    ],
  };
}
