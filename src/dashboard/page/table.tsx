import type { ComponentChildren, VNode } from 'preact';
import { useRef } from 'preact/hooks';

const HOLD_MS = 5000;

export interface Column<Row> {
  name: string;
  cell: (row: Row) => ComponentChildren;
  /** `main` and `buttons` get no label on a phone, where a row is laid out as a block. */
  kind?: 'main' | 'number' | 'short' | 'buttons';
}

export function Table<Row>(props: { rows: Row[]; columns: Column<Row>[]; keyOf: (row: Row) => string }): VNode {
  const { columns, keyOf } = props;
  const movedAt = useRef(-Infinity);
  const shown = useRef(props.rows);
  // While someone reaches for a button, another row must not slide under the pointer.
  const isHeld = performance.now() - movedAt.current < HOLD_MS;
  const fresh = new Map(props.rows.map((row) => [keyOf(row), row]));
  const rows = (shown.current = isHeld ? shown.current.map((row) => fresh.get(keyOf(row)) ?? row) : props.rows);
  const hold = (): void => void (movedAt.current = performance.now());
  const release = (): void => void (movedAt.current = -Infinity);
  // After a button the rows stay too, or a second press would go to the next row's. A link leads to other rows.
  const click = ({ target }: Event): void => ((target as Element).closest('a') ? release() : undefined);
  // Over an inert row the pointer leaves the tbody, but not the table.
  return (
    <table onPointerMove={hold} onPointerLeave={release} onClick={click}>
      <thead>
        <tr>
          {columns.map(({ name, kind }) => (
            <th scope="col" class={kind}>
              <span class={kind === 'buttons' ? 'unseen' : undefined}>{name}</span>
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={keyOf(row)} class={fresh.has(keyOf(row)) ? undefined : 'gone'} inert={!fresh.has(keyOf(row))}>
            {columns.map(({ name, cell, kind }) => (
              <td class={kind} data-label={name}>
                {cell(row)}
              </td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}
