import { type Logger, pino } from 'pino';
import { printable } from '../text.ts';

export type { Logger };

export function createLogger(level: string, write: (line: string) => void): Logger {
  // JSON escapes only some of the characters that a terminal obeys, and people `tail` the file.
  const destination = {
    write: (line: string) => write(/[^\n -~]/.test(line) ? `${printable(line.trimEnd())}\n` : line),
  };
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino({ level, base: undefined, timestamp: pino.stdTimeFunctions.isoTime, formatters }, destination);
}
