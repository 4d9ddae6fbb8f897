import { existsSync } from 'node:fs';
import { unescape as percentDecode } from 'node:querystring';
import { setTimeout as sleep } from 'node:timers/promises';
import type { RequestLine } from '../../shared/contracts/log-lines.ts';
import { LEVELS, withQuery } from '../../shared/contracts/log-lines.ts';
import { parseObject } from '../../shared/net/envelope.ts';
import { forSettings } from '../../shared/os/rights.ts';
import { Problem } from '../../shared/problem.ts';
import { wantsColor } from '../../shared/settings/environment.ts';
import { EXIT, type SettingsFlags } from '../../shared/terminal/inputs.ts';
import { wrapLines } from '../../shared/terminal/output.ts';
import { prettifier } from '../../shared/terminal/pretty-log.ts';
import { printable } from '../../shared/text.ts';
import { locate } from '../locate.ts';
import { rotatedLines, Tail } from '../log-reader.ts';

const LOG_FOLLOW_MS = 100;

const USUAL_LINES = 100;

interface Filter {
  lines?: number;
  level?: string;
  since?: number;
  template?: string;
}

export async function run(options: SettingsFlags & Filter & { follow?: boolean; json?: boolean }): Promise<number> {
  const { logFile } = locate(options);
  if (!logFile)
    throw new Problem('no-log', 'there is no log file: nothing is installed, and ANKA_PROXY_LOG_FILE is not set');
  if (!options.follow && !forSettings(logFile, () => existsSync(logFile)))
    throw new Problem('no-log', `${logFile} does not exist; the proxy has not run yet`);

  const format = formatter(options.json);
  const show = (lines: string[]) => {
    if (lines.length > 0) process.stdout.write(lines.map(format).join(''));
  };
  const { past, readOn } = readLog(logFile, options);
  show(past);

  let hasReader = true;
  process.stdout.on('error', () => {
    hasReader = false;
  });
  while (options.follow && hasReader) {
    await sleep(LOG_FOLLOW_MS);
    show(readOn());
  }
  return EXIT.ok;
}

function formatter(asJson = false): (line: string) => string {
  if (asJson) return (line) => `${printable(line)}\n`;
  const pretty = prettifier(wantsColor(process.stdout));
  if (process.stdout.isTTY) return (line) => wrapLines(pretty(line));
  // In a pipe or a file an entry stays on one line, for `grep`.
  return (line) => pretty(line).replaceAll('\n    ', '; ');
}

const rankOf = (level: unknown) => (LEVELS as readonly unknown[]).indexOf(level);

function passes({ level, since, template }: Filter, line: string): boolean {
  if (!level && since === undefined && template === undefined) return true;
  const entry = parseObject(line);
  if (level && rankOf(entry?.level) < rankOf(level)) return false;
  if (template !== undefined && !asksFor(template, entry ?? {})) return false;
  return since === undefined || Date.parse(String(entry?.time)) >= since;
}

/** Whether the line is of a request, forwarded or refused, whose path or query holds the text. */
function asksFor(text: string, { method, path, query }: Partial<RequestLine>): boolean {
  if (!method || typeof path !== 'string') return false;
  // The query is logged decoded, and the path as it was sent.
  return withQuery(path, query).includes(text) || percentDecode(path).includes(text);
}

/** The wanted lines that are there, across rotations, and a function that gives the newer ones. */
function readLog(logFile: string, filter: Filter): { past: string[]; readOn(): string[] } {
  const count = filter.lines ?? (filter.since === undefined ? USUAL_LINES : Number.POSITIVE_INFINITY);
  const isWanted = (line: string) => passes(filter, line);
  const tail = new Tail(logFile);
  const older = rotatedLines(logFile);
  const readOn = () => forSettings(logFile, () => tail.read()).filter(isWanted);
  let past = readOn();
  while (past.length < count) {
    const { value: lines } = forSettings(logFile, () => older.next());
    if (!lines) break;
    past = lines.filter(isWanted).concat(past);
  }
  return { past: past.slice(Math.max(0, past.length - count)), readOn };
}
