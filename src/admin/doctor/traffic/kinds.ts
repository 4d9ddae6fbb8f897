// The table of `report`. It is made only of known words and of numbers, so that it can be posted anywhere.
import type { Traffic } from './log.ts';
import { routeOf } from './route.ts';

const MOST_ROWS = 30;
const HEADINGS = ['Count', 'Method', 'Route', 'Statuses', 'resumableBy'];

/** A longer route pushes only its own row aside. */
const MOST_COLUMN_WIDTH = 36;

interface Seen {
  method?: string;
  path?: string;
  status: string;
  resumableBy?: string;
}

interface Kind {
  count: number;
  method: string;
  route: string;
  statuses: Set<string>;
  resumableBy: Set<string>;
}

export function tableOfKinds({ requests, refusals }: Traffic): string {
  const kinds = kindsOf([
    ...requests.map((request) => ({ ...request, status: String(request.status ?? 'none') })),
    ...refusals.filter(({ listener }) => listener !== 'ops').map((refusal) => ({ ...refusal, status: 'refused' })),
  ]);
  if (kinds.length === 0) return 'The log shows no requests.';

  const mostCommon = kinds.toSorted((a, b) => b.count - a.count).slice(0, MOST_ROWS);
  // In the order of their first use, the rows show the steps of a pull or push.
  const rows = kinds.filter((kind) => mostCommon.includes(kind)).map(cellsOf);
  const lines = aligned([HEADINGS, ...rows]);
  if (kinds.length > MOST_ROWS) lines.push(`and ${kinds.length - MOST_ROWS} rarer kinds`);
  return lines.join('\n');
}

function kindsOf(all: Seen[]): Kind[] {
  const kinds = new Map<string, Kind>();
  for (const { method, path, status, resumableBy } of all) {
    if (!method || !path) continue;
    const route = routeOf(path);
    const key = `${method} ${route}`;
    const kind = kinds.get(key) ?? { count: 0, method, route, statuses: new Set(), resumableBy: new Set() };
    kinds.set(key, kind);
    kind.count++;
    kind.statuses.add(status);
    if (resumableBy) kind.resumableBy.add(resumableBy);
  }
  return [...kinds.values()];
}

function cellsOf({ count, method, route, statuses, resumableBy }: Kind): string[] {
  return [String(count), method, route, [...statuses].sort().join(' '), [...resumableBy].sort().join(', ')];
}

function aligned(rows: string[][]): string[] {
  const widths = HEADINGS.map((_, column) => Math.max(...rows.map((row) => row[column]?.length ?? 0)));
  const pad = (cell: string, column: number) => cell.padEnd(Math.min(widths[column] ?? 0, MOST_COLUMN_WIDTH));
  return rows.map((row) => row.map(pad).join('  ').trimEnd());
}
