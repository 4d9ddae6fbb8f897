import { type Logger, pino } from 'pino';
import { hideSecrets } from '../secrets.ts';
import { printable } from '../text.ts';

export type { Logger };

/** The one message of which there are thousands a second. It is not worth searching. */
const REQUEST = 'request';

const hide = (value: unknown) => (typeof value === 'string' && value !== REQUEST ? hideSecrets(value) : value);

export function createLogger(level: string, write: (line: string) => void): Logger {
  // JSON escapes only some of the characters that a terminal obeys, and people `tail` the file.
  const destination = {
    write: (line: string) => write(/[^\n -~]/.test(line) ? `${printable(line.trimEnd())}\n` : line),
  };
  const formatters = { level: (label: string) => ({ level: label }) };
  // The other fields of free text come from a Problem or from `quoteServer`, which have hidden their secrets already.
  const serializers = { msg: hide, stack: hide };
  const timestamp = pino.stdTimeFunctions.isoTime;
  return pino({ level, base: undefined, timestamp, formatters, serializers }, destination);
}
