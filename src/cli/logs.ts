import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { wantsColor } from '../config/environment.ts';
import { LEVELS } from '../config/log-levels.ts';
import { LIMITS } from '../limits.ts';
import { parseObject } from '../net/envelope.ts';
import { prettifier } from '../ops/pretty.ts';
import { rotatedLines, Tail } from '../ops/tail.ts';
import { forSettings } from '../system/rights.ts';
import { printable } from '../text.ts';
import { locate } from './locate.ts';
import { EXIT, type SettingsFlags } from './shared.ts';

interface Options extends SettingsFlags {
  follow?: boolean;
  lines: number;
  level?: string;
  json?: boolean;
}

export async function run(options: Options): Promise<number> {
  const { logFile } = locate(options);
  if (!logFile) throw new Error('there is no log file: nothing is installed, and ANKA_PROXY_LOG_FILE is not set');
  if (!options.follow && !forSettings(logFile, () => existsSync(logFile)))
    throw new Error(`${logFile} does not exist; the proxy has not run yet`);

  const rank = (level: unknown) => (LEVELS as readonly unknown[]).indexOf(level);
  const wanted = (lines: string[]) =>
    lines.filter((line) => !options.level || rank(parseObject(line)?.level) >= rank(options.level));
  const format = options.json ? (line: string) => `${printable(line)}\n` : prettifier(wantsColor(process.stdout));
  const show = (lines: string[]) =>
    lines.length > 0 && process.stdout.write(lines.map((line) => format(line)).join(''));

  const tail = new Tail(logFile);
  const readOn = () => wanted(forSettings(logFile, () => tail.read()));
  const older = rotatedLines(logFile);
  let past = readOn();
  while (past.length < options.lines) {
    const { value: lines } = forSettings(logFile, () => older.next());
    if (!lines) break;
    past = wanted(lines).concat(past);
  }
  show(past.slice(Math.max(0, past.length - options.lines)));

  let hasReader = true;
  process.stdout.on('error', () => {
    hasReader = false;
  });
  while (options.follow && hasReader) {
    await sleep(LIMITS.logFollowMs);
    show(readOn());
  }
  return EXIT.ok;
}
