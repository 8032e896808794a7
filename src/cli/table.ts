import { printable } from './text';

type Cell = string | number | null | undefined;

const WIDE = /[\p{Emoji_Presentation}\p{sc=Han}\p{sc=Hangul}\p{sc=Hiragana}\p{sc=Katakana}]/gu;
const NO_WIDTH = /[\p{Mn}\p{Cf}]/gu;
/** One long name must not push every other row off the screen. */
const MAX_PADDED_WIDTH = 60;

/** A column with no value in any row is left out. */
export function table<Row>(rows: Row[], fields: Record<string, (row: Row) => Cell>): string[] {
  const used = Object.entries(fields).filter(([, cellOf]) => rows.some((row) => cellOf(row) != null));
  const titles = used.map(([title]) => title.toUpperCase());
  return columns([titles, ...rows.map((row) => used.map(([, cellOf]) => cellOf(row)))]);
}

/** Lines with their cells aligned, numbers to the right. */
export function columns(rows: Cell[][]): string[] {
  const texts = rows.map((row) => row.map((cell) => printable(cell?.toLocaleString('en-US') ?? '-')));
  const layout = (rows[0] ?? []).map((_, index) => ({
    width: texts.reduce((most, row) => Math.max(most, Math.min(MAX_PADDED_WIDTH, widthOf(row[index]!))), 0),
    isNumeric: rows.slice(1).every((row) => typeof row[index] === 'number') && rows.length > 1,
  }));
  const pad = (text: string, index: number): string => {
    const { width, isNumeric } = layout[index]!;
    const padding = ' '.repeat(Math.max(0, width - widthOf(text)));
    return isNumeric ? padding + text : text + padding;
  };
  return texts.map((row) => row.map(pad).join('  ').trimEnd());
}

function widthOf(text: string): number {
  return [...text.replace(NO_WIDTH, '').replace(WIDE, '  ')].length;
}
