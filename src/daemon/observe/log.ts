import { LEVELS } from '../../shared/contracts/log-lines.ts';
import { hideSecrets } from '../../shared/secrets.ts';
import { printable } from '../../shared/text.ts';

type Level = (typeof LEVELS)[number];

const RANKS: readonly string[] = [...LEVELS, 'silent'];

type Entry = [message: string] | [fields: object, message: string];

/** The one message of which there are thousands a second. Being a fixed word, it cannot hold a secret. */
const REQUEST = 'request';

export interface Logger extends Record<Exclude<Level, 'trace'>, (...entry: Entry) => void> {
  /** The least level that is written. */
  level: string;
  isLevelEnabled(level: Level): boolean;
}

/** Writes each entry as a line of JSON: `level`, `time`, the entry's fields, and `msg`. */
export function createLogger(leastLevel: string, write: (line: string) => void): Logger {
  function writeEntry(level: Level, entry: Entry): void {
    if (log.isLevelEnabled(level)) write(lineOf(level, entry));
  }
  const log: Logger = {
    level: leastLevel,
    isLevelEnabled: (level) => RANKS.indexOf(level) >= RANKS.indexOf(log.level),
    debug: (...entry) => writeEntry('debug', entry),
    info: (...entry) => writeEntry('info', entry),
    warn: (...entry) => writeEntry('warn', entry),
    error: (...entry) => writeEntry('error', entry),
    fatal: (...entry) => writeEntry('fatal', entry),
  };
  return log;
}

function lineOf(level: Level, entry: Entry): string {
  const [fields, message] = entry.length === 1 ? [{}, entry[0]] : entry;
  // Merging the fields into a new object would cost half as much again.
  const pairs = JSON.stringify(withoutSecrets(fields)).slice(1, -1);
  const msg = JSON.stringify(message === REQUEST ? message : hideSecrets(message));
  const line = `{"level":"${level}","time":"${timeStamp()}",${pairs}${pairs && ','}"msg":${msg}}`;
  // JSON escapes only some of the characters that a terminal obeys, and people `tail` the file.
  return `${/[^ -~]/.test(line) ? printable(line) : line}\n`;
}

/** Any other field of free text comes from a Problem or from `quoteServer`, which have hidden their secrets already. */
function withoutSecrets(fields: object): object {
  return 'stack' in fields ? { ...fields, stack: hideSecrets(String(fields.stack)) } : fields;
}

let lastStamp = { at: 0, text: '' };

/** Formatting a date is slow, and a busy proxy writes many lines in a millisecond. */
function timeStamp(): string {
  const at = Date.now();
  if (at !== lastStamp.at) lastStamp = { at, text: new Date(at).toISOString() };
  return lastStamp.text;
}
