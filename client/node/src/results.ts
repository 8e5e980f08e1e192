// Turns the API's results into rows that are objects.
import type { Column, Diagnostic, Result as ResultMessage } from "./gen/pgkeel/v1/statement_pb.js";
import { type Cell, toCell } from "./values.js";

export type Row = Record<string, Cell>;

export interface Result<R = Row> {
  /** Reading this throws a TypeError if two columns have the same name. */
  readonly rows: R[];
  readonly columns: Column[];
  /** The rows that were written or selected. */
  readonly rowCount: number;
  /** PostgreSQL's completion tag, such as "INSERT 0 3". */
  readonly commandTag: string;
  readonly notices: Diagnostic[];
}

export function toRows<R>(columns: Column[], rows: ResultMessage["rows"]): R[] {
  const repeated = repeatedName(columns);
  if (repeated !== undefined) {
    throw new TypeError(`Two columns are named "${repeated}", so a row would lose one. Rename one with AS.`);
  }
  return rows.map(({ values }) => {
    const cells = columns.map(({ name, typeOid }, index) => [name, toCell(values[index]!, typeOid)]);
    return Object.fromEntries(cells) as R;
  });
}

function repeatedName(columns: Column[]): string | undefined {
  const seen = new Set<string>();
  return columns.find(({ name }) => seen.size === seen.add(name).size)?.name;
}

/** A buffered write has no message. */
export function toResult<R>(message: ResultMessage | undefined): Result<R> {
  const { columns = [], rows = [], rowsAffected = 0n, commandTag = "", notices = [] } = message ?? {};
  const summary = { columns, rowCount: Number(rowsAffected), commandTag, notices };
  if (repeatedName(columns) === undefined) return { rows: toRows(columns, rows), ...summary };
  // The statement has run by now, so the call itself must not seem to have failed.
  return {
    get rows() {
      return toRows<R>(columns, rows);
    },
    ...summary,
  };
}
