import { statSync } from 'node:fs';
import { unescape as percentDecode } from 'node:querystring';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { type LogLine, parseLine, withQuery } from '../../shared/contracts/log-lines.ts';
import { LEVELS, type Level } from '../../shared/log-levels.ts';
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
import { lastLines, NO_LOG_FILE, readRecentLog, Tail } from '../log-reader.ts';

const LOG_FOLLOW_MS = 100;

const USUAL_LINES = 100;

interface Filter {
  lines?: number;
  level?: Level;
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
  if (!logFile) throw new Problem('no-log', NO_LOG_FILE);
  const stats = asServiceAccountIfUnsafe(logFile, () => statSync(logFile, { throwIfNoEntry: false }));
  if (!stats && !options.follow) throw new Problem('no-log', `${logFile} does not exist; the proxy has not run yet`);

  const format = options.json ? (line: string) => `${printable(line)}\n` : formatter(logFile);
  const show = (lines: string[]) => {
    if (lines.length > 0) process.stdout.write(lines.map(format).join(''));
  };
  const tail = new Tail(logFile);
  const readOn = () => select(tail.read(), options);
  show(withOlderLines(readOn(), logFile, options));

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

function formatter(logFile: string): (line: string) => string {
  const pretty = prettifier(wantsColor(process.stdout), readRecentLog(logFile).lines);
  if (process.stdout.isTTY) return (line) => wrapLines(pretty(line));
  // In a pipe or a file an entry stays on one line, for `grep`.
  return (line) => pretty(line).replaceAll('\n    ', '; ');
}

/** As many past lines as were asked for. The rotated files supply what the live one lacks. */
function withOlderLines(live: string[], logFile: string, filter: Filter): string[] {
  const count = filter.lines ?? (filter.since === undefined ? USUAL_LINES : Infinity);
  const lines = live.length < count ? select(lastLines(logFile, Infinity, 1), filter).concat(live) : live;
  return lines.slice(Math.max(0, lines.length - count));
}

function select(texts: string[], { level, since, template }: Filter): string[] {
  if (!level && since === undefined && template === undefined) return texts;
  return texts.filter((text) => {
    const line = parseLine(text);
    if (!line) return false;
    if (level && LEVELS.indexOf(line.level) < LEVELS.indexOf(level)) return false;
    if (template !== undefined && !asksFor(template, line)) return false;
    return since === undefined || Date.parse(line.time) >= since;
  });
}

/** Whether the line is of a request, forwarded or refused, whose path or query holds the text. */
function asksFor(text: string, { method, path, query }: LogLine): boolean {
  if (!method || !path) return false;
  // The query is logged decoded, and the path as it was sent.
  return withQuery(path, query).includes(text) || percentDecode(path).includes(text);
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
