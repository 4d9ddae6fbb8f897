// The table of `report`. It is made only of known words and of numbers, so that it can be posted anywhere.
import { METHODS } from 'node:http';
import type { LogLine } from '../../shared/contracts/log-lines.ts';
import { isRefusal } from './traffic.ts';

const HEADINGS = ['Count', 'Method', 'Route', 'Statuses', 'resumableBy'];
const MOST_ROWS = 30;
const MOST_SEGMENTS = 8;

/** A longer route pushes only its own row aside. */
const MOST_COLUMN_WIDTH = 36;

/** The segment after one of these is a name, whatever it looks like. */
const COLLECTIONS = 'blobs files images layers manifests states tags templates uploads versions vms'.split(' ');

/** Words that give nothing away. Any other segment of a path may be the name of a template. */
const WORDS = new Set([
  ...COLLECTIONS,
  ...'admin api apikey arch cmd controller disk group hand info livez log logs node pkg queue readyz'.split(' '),
  ...'registry revert shake status tap task vm download_vm head_push_vm pull_vm push_vm'.split(' '),
  ...'blob check chunk commit config download file head heartbeat image layer list manifest metadata'.split(' '),
  ...'missing pull push state tag template upload version'.split(' '),
]);

export function requestTable(lines: LogLine[]): string {
  const byKind = new Map<string, LogLine[]>();
  for (const line of lines.filter(isListed)) {
    const kind = `${line.method} ${routeOf(line.path ?? '')}`;
    const requests = byKind.get(kind) ?? [];
    requests.push(line);
    byKind.set(kind, requests);
  }
  if (byKind.size === 0) return 'The log shows no requests.';

  const mostCommon = [...byKind.values()].sort((a, b) => b.length - a.length).slice(0, MOST_ROWS);
  // In the order of their first use, the rows show the steps of a pull or push.
  const rows = [...byKind].filter(([, requests]) => mostCommon.includes(requests)).map(cellsOf);
  const table = aligned([HEADINGS, ...rows]);
  if (byKind.size > MOST_ROWS) table.push(`and ${byKind.size - MOST_ROWS} rarer kinds`);
  return table.join('\n');
}

function isListed(line: LogLine): boolean {
  const { msg, listener, method = '', path } = line;
  return (msg === 'request' || isRefusal(line)) && listener !== 'ops' && METHODS.includes(method) && Boolean(path);
}

function cellsOf([kind, requests]: [string, LogLine[]]): string[] {
  const statuses = new Set(requests.map((line) => (isRefusal(line) ? 'refused' : (line.status ?? 'none'))));
  const resumableBy = ['range', 'reading again'].filter((way) => requests.some((line) => line.resumableBy === way));
  return [String(requests.length), ...kind.split(' '), [...statuses].sort().join(' '), resumableBy.join(', ')];
}

function aligned(rows: string[][]): string[] {
  const widths = HEADINGS.map((_, column) => Math.max(...rows.map((row) => row[column]?.length ?? 0)));
  const pad = (cell: string, column: number) => cell.padEnd(Math.min(widths[column] ?? 0, MOST_COLUMN_WIDTH));
  return rows.map((row) => row.map(pad).join('  ').trimEnd());
}

/** `/registry/vm/macos-15/0123456789abcdef0123456789abcdef.ank` becomes `/registry/vm/{name}/{hex}.ank`. */
export function routeOf(path: string): string {
  // The first segment is the empty one before the slash.
  const segments = path.split('/');
  const shown = segments.slice(0, 1 + MOST_SEGMENTS).map((segment, index) => {
    // Further on, `v2` is more likely a tag.
    const isWord = WORDS.has(segment) || (index <= 2 && /^v\d$/.test(segment));
    const isName = COLLECTIONS.includes(segments[index - 1] ?? '');
    return segment === '' || (isWord && !isName) ? segment : placeholderFor(segment);
  });
  return shown.join('/') + (segments.length > shown.length ? '/...' : '');
}

function placeholderFor(segment: string): string {
  const [extension = ''] = /\.(ank|json|pkg|yaml)$/.exec(segment) ?? [];
  const stem = segment.slice(0, segment.length - extension.length);
  if (/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i.test(stem)) return `{uuid}${extension}`;
  return /^(sha\d+:)?[\da-f]{32,}$/i.test(stem) ? `{hex}${extension}` : `{name}${extension}`;
}
