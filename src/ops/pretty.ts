import { prettyFactory } from 'pino-pretty';
import { parseObject } from '../net/envelope.ts';
import { printable } from '../text.ts';
import { formatBytes, formatDuration } from '../units.ts';

type Entry = Record<string, unknown>;

/** Returns a function that turns one JSON line into one line for people. */
export function prettifier(colorize: boolean): (line: string) => string {
  const pretty = prettyFactory({ colorize, hideObject: true, translateTime: 'SYS:yyyy-mm-dd HH:MM:ss' });
  return (line) => {
    const { level, time, ...entry } = parseObject(line) ?? {};
    if (!level || !time) return `${printable(line.trimEnd())}\n`;
    // Only these three go to the library, so that nothing reaches the terminal unescaped.
    return pretty({ level: printable(String(level)), time: printable(String(time)), msg: printable(describe(entry)) });
  };
}

function describe({ msg, ...entry }: Entry): string {
  if (msg !== 'request') return [msg, ...pairs(entry)].join('  ');
  const {
    id,
    listener: _,
    upstream: __,
    method,
    path,
    status,
    bytesIn,
    bytesOut,
    durationMs,
    outcome,
    ...rest
  } = entry;
  return [
    `#${id} ${method} ${path} ${status ?? '-'}`,
    ...(bytesIn ? [`up ${formatBytes(Number(bytesIn))}`] : []),
    ...(bytesOut ? [`down ${formatBytes(Number(bytesOut))}`] : []),
    formatDuration(Number(durationMs)),
    ...(outcome === 'ok' ? [] : [outcome]),
    ...pairs(rest),
  ].join('  ');
}

function pairs(entry: Entry): string[] {
  return Object.entries(entry)
    .filter(([, value]) => value !== 0)
    .map(([name, value]) => `${name}=${typeof value === 'string' ? value : JSON.stringify(value)}`);
}
