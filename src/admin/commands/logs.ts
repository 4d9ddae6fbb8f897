import { existsSync } from 'node:fs';
import { unescape as percentDecode } from 'node:querystring';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { RequestLine } from '../../shared/contracts/log-lines.ts';
import { LEVELS, withQuery } from '../../shared/contracts/log-lines.ts';
import { parseObject } from '../../shared/net/envelope.ts';
import { asServiceAccountIfUnsafe } from '../../shared/os/rights.ts';
import { Problem } from '../../shared/problem.ts';
import { wantsColor } from '../../shared/settings/environment.ts';
import { duration, withSet } from '../../shared/terminal/flags.ts';
import { EXIT, type SettingsFlags } from '../../shared/terminal/inputs.ts';
import { wrapLines } from '../../shared/terminal/output.ts';
import { prettifier } from '../../shared/terminal/pretty-log.ts';
import { command } from '../../shared/terminal/program.ts';
import { printable } from '../../shared/text.ts';
import { DAY_MS } from '../../shared/units.ts';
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

export function defineLogs(program: Command): void {
  const logs = command(program, 'logs', 'show the log', run);
  withSet(logs)
    .option('-f, --follow', 'keep showing new lines')
    .option('-n, --lines <count>', 'how many past lines to show (default: 100, or all with --since)', count)
    .option('--since <when>', 'only lines from then on: 10m, 14:30 or 2026-03-01T14:30', moment)
    .addOption(new Option('--level <level>', 'the lowest level to show').choices(LEVELS))
    .option('--template <text>', 'only the requests whose path or query holds this text')
    .option('--json', 'print the JSON lines');
}

export async function run(options: SettingsFlags & Filter & { follow?: boolean; json?: boolean }): Promise<number> {
  const { logFile } = locate(options);
  if (!logFile)
    throw new Problem('no-log', 'there is no log file: nothing is installed, and ANKA_PROXY_LOG_FILE is not set');
  if (!options.follow && !asServiceAccountIfUnsafe(logFile, () => existsSync(logFile)))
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
  const readOn = () => asServiceAccountIfUnsafe(logFile, () => tail.read()).filter(isWanted);
  let past = readOn();
  while (past.length < count) {
    const { value: lines } = asServiceAccountIfUnsafe(logFile, () => older.next());
    if (!lines) break;
    past = lines.filter(isWanted).concat(past);
  }
  return { past: past.slice(Math.max(0, past.length - count)), readOn };
}

/** A duration means that long ago, and a time of day the last time that the clock showed it. */
function moment(text: string): number {
  if (/^\d\d?:\d\d(:\d\d)?$/.test(text)) {
    const today = parseTime(`${new Date().toDateString()} ${text}`);
    return today > Date.now() ? today - DAY_MS : today;
  }
  // JavaScript would take a date alone as UTC, while the log is shown in local time.
  if (/^\d{4}-\d\d-\d\d$/.test(text)) return parseTime(`${text}T00:00`);
  if (/^\d{4}-\d\d-\d\d/.test(text)) return parseTime(text);
  if (/^[\d.]+[a-zµ]/.test(text)) return Date.now() - duration(text);
  throw notAMoment();
}

function parseTime(text: string): number {
  const time = Date.parse(text);
  if (Number.isNaN(time)) throw notAMoment();
  return time;
}

function notAMoment(): Error {
  return new InvalidArgumentError('It should be a duration such as 10m, or a time such as 14:30 or 2026-03-01T14:30.');
}

function count(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It should be a whole number.');
  return Number(text);
}
